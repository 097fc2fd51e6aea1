"""A job's own writes to a plain volume are undone by a restore, and nobody else's."""

import contextlib
import json
from pathlib import Path

import pytest

from integration.scenes import checkpoint, create, patched, reasons
from integration.testbed.containerd import Containerd
from integration.testbed.netfs import NetFs
from integration.testbed.node import Node, wait_for

WRITERS = Path(__file__).with_name("writers.py").read_text()


def mount(source, destination="/vol"):
    return ["--mount", f"type=bind,src={source},dst={destination},options=rbind:rw"]


def goes_on(job, steps=8):
    reached = job.ask("steps[0]")
    wait_for(lambda: job.ask("steps[0]") >= reached + steps, "the job's steps", 120)
    assert job.ask("failures") == {}


def save(node, name):
    node.run("tardis", "checkpoint", "--leave-running", name, timeout=300)


def crash(containerd, name):
    containerd.ctr("tasks", "kill", "--signal=KILL", name)
    containerd.wait_stopped(name)
    containerd.remove(name)


@pytest.fixture
def volume(node, name):
    node.path(path := f"/var/tmp/volumes/{name}").mkdir(parents=True)
    return path


@pytest.mark.parametrize("where", ["volume", "work directory"])
def test_a_busy_job_is_right_after_its_nodes_death(tmp_path, name, where):
    (store := tmp_path / "export").mkdir()
    env, flags = {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/net"}, []
    if where == "volume":
        top, flags = tmp_path / "volume", mount("/srv/volume")
    else:
        top, env["TARDIS_WORKDIR_CONTAINER_PATH"] = store / "work/default" / name, "/vol"
    (tmp_path / "volume").mkdir()

    def boot(stack, label):
        node = stack.enter_context(Node(label, {store: "/srv/export", tmp_path / "volume": "/srv/volume"}))
        node.configure(claim_lease=8)
        NetFs(node, "/srv/export")
        return Containerd(node).start()

    with contextlib.ExitStack() as stack:
        a, b = boot(stack, "a"), boot(stack, "b")
        token = (job := a.start_job(name, env, flags)).token()
        (top / "inbox").mkdir(), (top / "done").mkdir(), (top / "theirs").write_text("1\n")
        # Made early: with the inode of a file that the job removes unheard, there would be no exact undo.
        (other := tmp_path / "other").write_text("3\n")
        for number in range(600):
            (top / f"inbox/{number:04}").touch()
        job.do(WRITERS + "threading.Thread(target=work, args=['/vol']).start()")
        goes_on(job)
        save(a.node, name)
        goes_on(job)
        with (top / "theirs").open("a") as file:
            file.write("2\n")
        other.rename(top / "their-other")
        a.node.kill()
        before = len((top / "results").read_text().split())

        job = b.start_job(name, env, flags, timeout=120)
        assert job.token() == token, b.node.log(name, "restore.failed")
        wait_for(lambda: job.ask("steps[0]") > before + 3, "the job to pass where it was", 120)
        assert job.ask("failures") == {}
        assert [(top / each).read_text() for each in ("theirs", "their-other")] == ["1\n2\n", "3\n"]
        assert [line["event"] for line in b.node.log(name) if line["level"] != "INFO"] in (
            [],
            ["claim.expired"],
        )
        # Where the volume is all that the node sees of its file system, the job sees an empty directory.
        assert job.ask("[os.listdir(each) for each in Path('/vol').glob('.t*')]") == [[]] * (
            where == "volume"
        )


def test_a_checkpoint_is_restored_twice_and_a_finished_job_leaves_no_record(node, containerd, name, volume):
    job = containerd.start_job(name, flags=mount(volume))
    job.do("log = open('/vol/log', 'ab', 0); log.write(b'1'); Path('/vol/draft').write_text('1')")
    token = job.token()
    checkpoint(containerd, name)
    for turn in range(2):
        assert containerd.start_job(name, flags=mount(volume)).token() == token
        job.do("log.write(b'2'); os.rename('/vol/draft', '/vol/final')")
        assert job.ask("sorted(os.listdir('/vol')), Path('/vol/log').read_text()") == (["final", "log"], "12")
        if not turn:
            crash(containerd, name)
    assert node.path(f"{volume}/log").stat().st_nlink == 2
    job.exit(0)
    containerd.wait_stopped(name)
    containerd.remove(name)
    wait_for(lambda: node.path(f"{volume}/log").stat().st_nlink == 1, "the record to go")


def test_a_single_file_that_is_mounted_is_wound_back(node, containerd, name):
    node.write(path := f"/var/tmp/{name}", "1")
    job = containerd.start_job(name, flags=mount(path, "/file"))
    token = job.token()
    job.do("with open('/file', 'a') as file: file.write('2')")
    save(node, name)
    job.do("Path('/file').write_text('other')")
    assert node.path(path).read_text() == "other"
    crash(containerd, name)
    assert containerd.start_job(name, flags=mount(path, "/file")).token() == token
    assert job.ask("Path('/file').read_text()") == "12"
    containerd.remove(name)


def test_a_restore_that_fails_leaves_the_newer_files_to_the_fresh_start(node, containerd, name, volume):
    job = containerd.start_job(name, flags=mount(volume))
    job.do("Path('/vol/state').write_text('1'); Path('/vol/gone').touch()")
    save(node, name)
    job.do("Path('/vol/state').write_text('22'); os.unlink('/vol/gone'); Path('/vol/new').write_text('3')")
    token = job.token()
    crash(containerd, name)
    fail = "from tardis.errors import RestoreError\ndef commit(*_): raise RestoreError('no')"
    with patched(node, "tardis.lifecycle.restore.hand_over", fail):
        assert containerd.start_job(name, flags=mount(volume)).token() != token
    assert node.log(name, "restore.writes_undone")
    assert {p.name: p.read_text() for p in node.path(volume).iterdir()} == {"state": "22", "new": "3"}
    containerd.remove(name)


@pytest.mark.parametrize("repeatable", [False, True])
def test_a_file_that_two_append_to_is_a_risk_beforehand(node, containerd, name, volume, repeatable):
    env = {"TARDIS_REPEATABLE_WRITES": "/control" + ",/vol/log" * repeatable}
    job = containerd.start_job(name, env, mount(volume))
    token, log = job.token(), node.path(f"{volume}/log")

    def both_append():
        job.do("with open('/vol/log', 'a') as file: file.write('job ')")
        with log.open("a") as file:
            file.write("other ")

    both_append()
    found = json.loads(node.run("tardis", "check", "--json", name, check=False).stdout)
    assert ("/vol/log" in json.dumps(found)) != repeatable and "SAVE_MOUNTS" not in json.dumps(found)
    save(node, name)
    both_append()
    crash(containerd, name)
    assert (containerd.start_job(name, env, mount(volume)).token() == token) == repeatable
    assert log.read_text() == "job other " * 2
    assert reasons(node, name, "restore.failed") == ["file_changed"] * (not repeatable)
    containerd.remove(name)


def test_a_job_is_not_restored_onto_a_volume_that_lacks_its_files(node, containerd, name, volume):
    containerd.start_job(name, flags=mount(volume)).do("Path('/vol/part-1').write_text('1')")
    checkpoint(containerd, name)
    node.path(f"{volume}-other").mkdir()
    made = create(containerd, name, {"TARDIS_RESTORE": "required"}, flags=mount(f"{volume}-other"))
    assert "nor are the job's files" in made.stderr


def test_a_job_outlives_the_killing_of_its_watcher_and_is_not_restored_wrong(node, containerd, name, volume):
    job = containerd.start_job(name, flags=mount(volume))
    token = job.token()
    save(node, name)
    script = f"grep -l {name} $(pgrep -f 'm tardis[.]undo' | sed 's,.*,/proc/&/environ,') | cut -d/ -f3"
    pids = node.sh(script).stdout.split()
    assert len(pids) == 2
    node.run("kill", "-9", *pids)
    job.do("Path('/vol/unwatched').write_text('1')")
    wait_for(lambda: node.log(name, "job.at_risk"), "the agent to notice")
    crash(containerd, name)
    assert containerd.start_job(name, flags=mount(volume)).token() != token
    assert reasons(node, name, "restore.failed") == ["file_changed"]

    token = job.token()
    save(node, name)
    crash(containerd, name)
    assert containerd.start_job(name, flags=mount(volume)).token() == token
    containerd.remove(name)
