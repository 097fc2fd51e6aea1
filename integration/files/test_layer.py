"""The writable layer on real overlays. The checks mount file systems, so they run on a node."""

from pathlib import Path

import pytest

CHECKS = sorted(path.name for path in Path(__file__).with_name("layer").glob("check_*.py"))
SLOW = {"check_moving.py", "check_random.py"}


@pytest.mark.parametrize(
    "checks", [pytest.param(each, marks=[pytest.mark.slow] * (each in SLOW)) for each in CHECKS]
)
def test_on_a_node(node, checks):
    done = node.run(
        *("/opt/tardis/bin/python", "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"),
        *(
            "-c",
            "/dev/null",
            "--rootdir=/src/integration/files/layer",
            "--confcutdir=/src/integration/files/layer",
        ),
        *("--basetemp=/var/tmp/layer", f"/src/integration/files/layer/{checks}"),
        timeout=550,
        check=False,
    )
    if done.returncode or "skipped" in done.stdout:
        pytest.fail(done.stdout + done.stderr, pytrace=False)
