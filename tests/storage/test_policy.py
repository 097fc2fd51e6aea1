"""Which host paths a container may name, and names that cannot leave their directory."""

from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tardis import files
from tardis.bundle.job import Job
from tardis.errors import StorageError
from tardis.settings import Settings
from tardis.storage import policy

JOB, POD = Job("default", "a"), Job("k8s.io", "team_pod_app")
ALLOWING = replace(Settings(), allowed_host_paths=(Path("/mnt/ok"),))


@pytest.mark.parametrize(
    ("path", "job", "settings"),
    [
        ("/mnt/efs", JOB, Settings()),
        ("/home/me/checkpoints", JOB, Settings()),
        ("/var/lib/tardis/checkpoint", POD, Settings()),
        ("/mnt/ok/team", POD, ALLOWING),
    ],
)
def test_allowed(path, job, settings):
    assert policy.resolve("V", path, job, settings) == Path(path)


@pytest.mark.parametrize(
    ("path", "job", "settings"),
    [
        *(
            (path, JOB, Settings())
            for path in [
                "/",
                "/etc/cron.d",
                "/usr/x",
                "/mnt/../etc",
                "/var/run/x",
                "/root/.ssh",
                "/var/lib/docker/x",
                "/var/lib/tardis/state",
                "/mnt/ns/.jobs/a",
            ]
        ),
        ("/mnt/efs", POD, Settings()),
        ("/mnt/ok2", JOB, ALLOWING),
        ("/mnt/ok/../efs", JOB, ALLOWING),
    ],
)
def test_refused(path, job, settings):
    with pytest.raises(StorageError, match="allowed_host_paths"):
        policy.resolve("V", path, job, settings)


def test_links_are_resolved_first_and_work_directories_are_out(tmp_path):
    settings = replace(Settings(), allowed_host_paths=(tmp_path,))
    (tmp_path / "link").symlink_to("/etc")
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / policy.WORK_MARK).touch()
    for path in "link", "work/default/job":
        with pytest.raises(StorageError):
            policy.resolve("V", str(tmp_path / path), JOB, settings)


@given(st.binary(min_size=1, max_size=20) | st.sampled_from([b".", b"..", b"../x", b"%2E", b".jobs"]))
def test_a_name_is_one_visible_component_and_comes_back(raw):
    name = raw.decode(errors="surrogateescape")
    encoded = files.encode_name(name)
    assert "/" not in encoded and not encoded.startswith(".") and encoded.isascii() and encoded.isprintable()
    assert files.decode_name(encoded) == name
