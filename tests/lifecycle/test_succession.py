"""Which pod may take a job over from another."""

from dataclasses import replace

import pytest

from tardis.lifecycle import succession
from tests import stored


@pytest.mark.parametrize(
    ("old", "new", "created", "replaces"),
    [
        ("a/web-5d4f8b7c9-xk2lp", "a/web-7f6c5b4d8-mn9qr", 2, True),
        ("a/web-5d4f8b7c9-xk2lp", "a/web-7f6c5b4d8-mn9qr", 0.5, False),
        ("a/web-5d4f8b7c9-xk2lp", "a/web-5d4f8b7c9-mn9qr", 2, False),
        ("a/web-5d4f8b7c9-xk2lp", "a/api-7f6c5b4d8-mn9qr", 2, False),
        ("a/web-0", "a/web-1", 2, False),
        (f"a/{'w' * 52}-5d4f8xk2lp", f"a/{'w' * 52}-7f6c5mn9qr", 2, True),
    ],
)
def test_only_a_later_revision_of_the_same_deployment_gets_the_job(old, new, created, replaces):
    holders = (replace(stored.holder("a"), pod=pod, pod_created=at) for pod, at in ((new, created), (old, 1)))
    assert succession.replaces(*holders) == replaces
