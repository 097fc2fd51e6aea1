"""The undo record on real file systems, without an engine. The checks mount some, so they run on a node."""

from pathlib import Path

import pytest

from integration.testbed.machine import SUBNET, Rack

HERE = Path(__file__).parent
CHECKS = sorted(path.name for path in HERE.glob("undo/check_*.py"))


def run(host, source, *words, **env):
    done = host.run(
        *("/opt/tardis/bin/python", "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"),
        *("-c", "/dev/null", f"--rootdir={source}", f"--confcutdir={source}"),
        *("--basetemp=/var/tmp/undo", "--timeout=200", *words),
        env=env,
        timeout=1500,
        check=False,
    )
    if done.returncode or "skipped" in done.stdout:
        pytest.fail(done.stdout + done.stderr, pytrace=False)


@pytest.mark.parametrize(
    ("checks", "seeds"),
    [*((each, 1) for each in CHECKS), pytest.param("check_random.py", 15, marks=pytest.mark.slow)],
)
def test_on_a_node(node, checks, seeds):
    run(node, "/src/integration/files/undo", f"/src/integration/files/undo/{checks}", UNDO_SEEDS=str(seeds))


@pytest.mark.slow
@pytest.mark.alone
@pytest.mark.timeout(2400)
def test_on_the_kernels_nfs():
    with Rack() as rack:
        (machine := rack.boot("a")).serve_nfs("/srv/nfs")
        machine.mount_nfs(machine, "/mnt/nfs")
        for path in *HERE.glob("undo/*.py"), HERE.parent / "testbed/churn.py":
            machine.write(f"/opt/{path.relative_to(HERE.parent)}", path.read_text())
        checks, env = [f"/opt/files/undo/{each}" for each in CHECKS], {"UNDO_NFS": "/srv/nfs /mnt/nfs"}
        run(machine, "/opt/files/undo", *checks, "-k", "network", UNDO_SEEDS="2", **env)

        machine.sh("rm -rf /mnt/nfs/* /mnt/nfs/.tardis-writes; chmod 777 /srv/nfs")
        machine.sh(f"exportfs -o rw,sync,root_squash,no_subtree_check,fsid=0 {SUBNET}.0/24:/srv/nfs")
        run(machine, "/opt/files/undo", *checks, "-k", "not_root", **env)
