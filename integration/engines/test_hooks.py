"""The two hooks, registered by hand in a bundle that plain runc runs."""

import pytest

from integration.scenes import STORE
from integration.testbed.bundle import Bundle

FILES = "find . -path './image*' -o -path './new*' | sort | xargs stat -c '%n %a'; cat image/*.txt"
RESTORE = "restore", "--manage-cgroups-mode=ignore", "--file-locks"


def files(bundle):
    return bundle.node.sh(f"cd {bundle.path}/rootfs; {FILES}").stdout


def workdir(bundle, stage, *flags, **options):
    return bundle.node.run("tardis-hook-workdir", stage, "--bundle", bundle.path, *flags, **options)


@pytest.fixture
def saved(node, name):
    """A bundle for plain runc with an empty layer and the rootfs hook, and what its checkpoint holds."""
    bundle = Bundle(node, name)
    bundle.untouched = files(bundle)
    run, bundle.token = bundle.foreground(), bundle.job.token()
    bundle.job.do("""
        Path('/new').write_text('new'); Path('/image/replace.txt').write_text('changed')
        os.remove('/image/delete.txt'); Path('/control/needed').touch(); needed = open('/control/needed')
    """)
    bundle.changed = files(bundle)
    node.run("tardis", "checkpoint", name)
    run.wait()
    bundle.renew_layer()
    bundle.runtime, bundle.checkpoint = "runc", f"{STORE}/runc/{name}"
    bundle.restore = *RESTORE, "--image-path", bundle.checkpoint, "--work-path", f"{bundle.path}/criu"
    with bundle.editing() as config:
        del config["annotations"]
        config["hooks"] = {
            stage: [
                {
                    "path": "/opt/tardis/bin/tardis-hook-rootfs",
                    "args": ["tardis-hook-rootfs", stage, "--checkpoint", bundle.checkpoint],
                }
            ]
            for stage in ("prestart", "poststop")
        }
    yield bundle
    bundle.runc("delete", "--force", name)


def test_the_rootfs_hook_gives_runc_restore_the_files_and_an_end_keeps_them(saved, node):
    run = node.spawn("runc", *saved.restore, "--bundle", saved.path, saved.id)
    assert saved.job.token() == saved.token
    saved.job.exit(3)
    assert run.wait() == 3
    assert files(saved) == saved.changed != saved.untouched

    node.run("tardis-hook-rootfs", "rollback", "--checkpoint", saved.checkpoint, "--bundle", saved.path)
    assert files(saved) == saved.untouched


def test_the_rootfs_hook_gives_a_fresh_process_the_files_and_a_delete_keeps_them(saved):
    saved.detach()
    assert saved.job.token() != saved.token
    assert saved.job.ask("Path('/new').read_text(), os.path.exists('/image/delete.txt')") == ("new", False)
    saved.runc("delete", "--force", saved.id)
    assert files(saved) == saved.changed


@pytest.mark.parametrize("flags", [["--detach"], []], ids=["detached", "foreground"])
def test_the_rootfs_hook_rolls_a_failed_restore_back(saved, node, flags):
    (saved.job.control / "needed").unlink()
    assert saved.detach(*saved.restore, *flags, check=False).returncode
    assert node.log(saved.id, "restore.files_in")
    assert files(saved) == saved.untouched


def test_the_rootfs_hook_refuses_a_damaged_checkpoint(saved, node):
    node.run("truncate", "--size=-1", f"{saved.checkpoint}/layer.tar.zst")
    said = saved.detach(check=False)
    assert said.returncode and "layer.tar.zst" in said.stderr
    assert files(saved) == saved.untouched


def test_the_workdir_hook_mounts_checks_and_is_removed_again(node, name):
    bundle = Bundle(node, name, runtime="runc")
    with bundle.editing() as before:
        before["process"].update(cwd="/image", user={"uid": 1000, "gid": 1000})
    flags = f"--source=/var/tmp/{name}", "--destination=/work"
    assert "the cwd was /image" in workdir(bundle, "add", *flags).stderr
    added = bundle.config()
    workdir(bundle, "add", *flags)
    assert bundle.config() == added

    bundle.detach()
    bundle.job.do("Path('result').write_text('42')")
    bundle.runc("delete", "--force", name)
    assert node.path(f"/var/tmp/{name}/result").read_text() == "42"

    with bundle.editing() as config:
        config["mounts"].pop()
    assert "is not mounted at /work" in bundle.detach(check=False).stderr
    workdir(bundle, "remove")
    assert bundle.config() == before


def test_the_workdir_hook_changes_nothing_if_the_destination_is_mounted(node, name):
    bundle = Bundle(node, name, runtime="runc")
    before = bundle.config()
    said = workdir(bundle, "add", f"--source=/var/tmp/{name}", "--destination=/control/", check=False)
    assert said.returncode == 1 and "already mounted" in said.stderr
    assert bundle.config() == before and not node.path(f"/var/tmp/{name}").exists()


@pytest.mark.parametrize("state", ["", "[]", '{"id": "x"}', '{"bundle": "/nowhere"}'])
@pytest.mark.parametrize(
    "hook", ["rootfs prestart --checkpoint=/x", "workdir add --source=/x --destination=/x"]
)
def test_a_bad_state_gets_one_line(node, hook, state):
    said = node.run(*f"tardis-hook-{hook}".split(), input=state, check=False)
    [line] = said.stderr.splitlines()
    assert said.returncode == 1 and ("not an OCI state" in line or "/nowhere/config.json" in line)


def test_a_restore_runs_the_engines_hooks_where_and_when_a_create_does(node, name):
    bundle = Bundle(node, name)
    root = f"{bundle.path}/rootfs"
    # Each says who it is, if it sees the node's files and the container's pids, and if its state has the id.
    script = 'echo "$0 $(ls -d /opt/tardis 2>/dev/null) $(($$ < 30)) $(grep -c {})" >>{}/control/ran'
    places = {"createContainer": root, "startContainer": "", "poststart": bundle.path}
    with bundle.editing() as config:
        config["hooks"] = {
            stage: [{"path": "/bin/sh", "args": ["sh", "-c", script.format(name, top), stage]}]
            for stage, top in places.items()
        }
    ran, seen, tokens = node.path(f"{bundle.path}/control/ran"), [], set()
    for words in ["run", "--detach"], ["run", "--detach"], ["create"]:
        bundle.detach(*words)
        if words == ["create"]:
            assert "poststart" not in ran.read_text()
            bundle.runc("start", name)
        tokens.add(bundle.job.token())
        seen.append(sorted(ran.read_text().splitlines()))
        ran.unlink()
        node.run("tardis", "checkpoint", name)
        bundle.runc("delete", "--force", name)
    assert len(tokens) == 1 and len(seen[0]) == 3 and seen == [seen[0]] * 3
