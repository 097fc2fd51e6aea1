"""The undo record on real file systems, without an engine. The checks mount some, so they run on a node."""

from pathlib import Path

import pytest

CHECKS = sorted(path.name for path in Path(__file__).with_name("undo").glob("check_*.py"))


@pytest.mark.parametrize(
    ("checks", "seeds"),
    [*((each, 1) for each in CHECKS), pytest.param("check_random.py", 25, marks=pytest.mark.slow)],
)
def test_on_a_node(node, checks, seeds):
    done = node.run(
        *("/opt/tardis/bin/python", "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"),
        *("-c", "/dev/null", "--rootdir=/src/integration/undo", "--confcutdir=/src/integration/undo"),
        *("--basetemp=/var/tmp/undo", "--timeout=120", f"/src/integration/undo/{checks}"),
        env={"UNDO_SEEDS": str(seeds)},
        timeout=550,
        check=False,
    )
    if done.returncode or "skipped" in done.stdout:
        pytest.fail(done.stdout + done.stderr, pytrace=False)
