"""What is the job's and what is not, what a record costs, and what cannot be undone."""

import os
import signal
import subprocess
import time

import pytest

from tardis.errors import RestoreError
from tardis.linux import process
from tardis.undo import link

only = lambda *kinds: pytest.mark.parametrize("rig", kinds, indirect=True)  # noqa: E731


def sh(script, directory):
    subprocess.run(["sh", "-ec", script], cwd=directory, check=True)


def size_of(directory):
    """Without the links to files that are in the volume too."""
    return sum(s.st_blocks * 512 for p in directory.rglob("*") if (s := p.lstat()).st_nlink == 1)


@only("disk", "network")
@pytest.mark.parametrize("end", ["kill_job", "kill_node"])
def test_short_lived_commands_are_told_from_a_neighbours(rig, end):
    sh("echo 1 >theirs; echo x >doomed; echo y >old-name", rig.top)
    rig.start().do("sh('echo 1 >>log; mkdir -p a/b; echo 1 >a/b/c; echo 1 >gone')")
    mark, _ = rig.checkpoint()
    rig.do("sh('echo 2 >>log; mv a/b moved; rm gone; mkdir -p x/y/z; ln -s log link; chmod 600 moved/c')")
    rig.do("if not os.fork(): os.mkdir('forked'); os._exit(0)\nos.wait()")
    sh("echo 2 >>theirs; rm doomed; mv old-name new-name; mkdir empty; touch flag; echo 1 >x/y/gift", rig.top)
    sh("echo 1 >from-afar", rig.disk)
    getattr(rig, end)()

    rig.wind_back(mark)
    assert {path: content for path, (_, content) in rig.files().items()} == {
        **dict.fromkeys(["a", "a/b", "empty", "x", "x/y"]),
        **dict.fromkeys(["log", "a/b/c", "gone", "x/y/gift", "from-afar"], b"1\n"),
        "theirs": b"1\n2\n",
        "new-name": b"y\n",
        "flag": b"",
    }
    assert rig.files()["a/b/c"][0] == 0o644


@only("disk")
@pytest.mark.parametrize("where", ["base", "top"])
def test_a_neighbour_may_remove_a_tree_of_any_depth(rig, where):
    sh(f"mkdir -p {'d/' * 1200}", directory := getattr(rig, where))
    rig.start().do("sh('echo 1 >>log')")
    mark, _ = rig.checkpoint()
    with rig.heard_at_once():
        sh("rm -r d", directory)
    rig.do("sh('echo 2 >>log')")
    rig.kill_job()
    rig.wind_back(mark)
    assert {path: content for path, (_, content) in rig.files().items()} == {"log": b"1\n"}


@pytest.mark.parametrize(
    "after",
    [
        "os.unlink('d/file')",
        "os.link('d/file', 'other'); os.unlink('d/file'); os.link('other', 'd/file')",
        "os.rename('d/file', 'other')",
        "os.rename('d', 'e'); os.unlink('e/file'); os.rmdir('e')",
    ],
    ids=["removed", "linked again", "renamed", "removed with its directory"],
)
def test_a_mode_comes_back_whatever_followed_its_change_at_once(rig, after):
    rig.start().do("os.mkdir('d'); P('d/file').write_text('1')")
    mark, then = rig.checkpoint()
    with rig.heard_at_once():
        rig.do(f"os.chmod('d/file', 0o755); {after}")
    rig.kill_job()
    rig.wind_back(mark)
    assert rig.files() == then


@pytest.mark.parametrize("name", ["file", "d"])
@pytest.mark.parametrize("after", ["pass", "sh('rm -r new')"])
def test_a_mode_that_is_changed_in_a_directory_too_new_to_be_watched_comes_back(rig, name, after):
    rig.start().do("os.mkdir('d'); P('d/inner').write_text('1'); P('file').write_text('1')")
    mark, then = rig.checkpoint()
    with rig.heard_at_once():
        rig.do(f"os.mkdir('new'); os.rename('{name}', 'new/moved'); os.chmod('new/moved', 0o700)")
    rig.ask("ping")
    rig.do(after)
    rig.kill_job()
    rig.wind_back(mark)
    assert rig.files() == then


@only("disk", "network")
@pytest.mark.parametrize("after", ["os.rename('d/theirs', 'd/other')", "os.rename('d', 'e')"])
def test_an_unknown_mode_that_was_changed_is_not_hidden_by_a_rename(rig, after):
    sh("mkdir d; echo 1 >d/theirs", rig.top)
    rig.start().do("P('d/own').write_text('1')")
    mark, _ = rig.checkpoint()
    sh("echo 1 >d/new; mv d/new d/theirs", rig.top)
    with rig.heard_at_once():
        rig.do(f"os.chmod('d/theirs', 0o755); {after}")
    rig.kill_job()
    with pytest.raises(RestoreError, match=r"/srv/d/theirs .* changed its mode"):
        rig.wind_back(mark)


@only("disk", "network")
@pytest.mark.parametrize("at_once", [False, True])
@pytest.mark.parametrize("between", ["pass", "os.unlink('file')"])
def test_a_mode_that_was_changed_through_a_new_name_comes_back(rig, at_once, between):
    rig.start().do("P('file').write_text('1')")
    mark, then = rig.checkpoint()
    steps = ["os.link('file', 'other')", between, "os.chmod('other', 0o755)"]
    for code in ["; ".join(steps)] if at_once else steps:
        with rig.heard_at_once():
            rig.do(code)
    rig.kill_job()
    rig.wind_back(mark)
    assert rig.files() == then


@only("disk", "network")
@pytest.mark.parametrize("directory", ["new", "new/below"])
@pytest.mark.parametrize("then_removed", [False, True])
def test_a_name_that_is_opened_before_its_new_directory_is_read_is_the_jobs(rig, directory, then_removed):
    rig.start().do("P('file').write_text('1')")
    mark, then = rig.checkpoint()
    with rig.heard_at_once():
        rig.do(f"os.makedirs('{directory}'); os.link('file', name := '{directory}/other'); import threading")
        rig.do("(thread := threading.Thread(target=lambda: open(name, 'ab', 0).write(b'2'))).start()")
        time.sleep(0.2)
    rig.do("thread.join()" + "; sh('rm -r new')" * then_removed)
    rig.kill_job()
    rig.wind_back(mark)
    assert rig.files() == then


@only("disk", "network")
def test_a_move_into_a_directory_that_a_neighbour_has_renamed_is_not_taken_for_a_removal(rig):
    sh("mkdir d", rig.top)
    rig.start().do("P('file').write_text('1'); os.listdir('d')")
    mark, _ = rig.checkpoint()
    sh("mv d e", rig.top)
    rig.ask("ping")
    rig.do("os.rename('file', 'e/file')")
    rig.kill_job()
    if rig.kind == "disk":
        rig.wind_back(mark)
        assert rig.files().keys() == {"e", "file"}
    else:
        with pytest.raises(RestoreError, match="directory that was not watched"):
            rig.wind_back(mark)


@only("network")
def test_a_file_that_was_made_as_the_job_was_killed_goes_with_its_new_directory(rig):
    rig.start().do("P('file').write_text('1')")
    mark, then = rig.checkpoint()
    rig.do("os.mkdir('new')")
    rig.ask("ping")
    # No event tells of this, as none does of a file whose open has not returned.
    (rig.disk / "new/first").touch()
    rig.kill_job()
    rig.wind_back(mark)
    assert rig.files() == then


@only("network")
@pytest.mark.parametrize(
    "call", ["mkdir round-1", "ln -s x link-1", "mv 1.tmp 1.shard", "rm step-1", "chmod 600 1.tmp"]
)
def test_a_call_that_the_server_carried_out_as_the_job_was_killed_is_undone(rig, call):
    rig.start().do("sh('mkdir round-0; ln -s x link-0; touch 0.tmp 1.tmp step-0 step-1')")
    rig.do("os.rename('0.tmp', '0.shard'); os.unlink('step-0')")
    mark, then = rig.checkpoint()
    sh(call, rig.disk)
    rig.kill_job()
    time.sleep(0.7)
    sh("mkdir round-9", rig.disk)
    rig.wind_back(mark)
    assert rig.files() == then | {"round-9": (0o755, None)}


def test_the_last_changes_before_a_nodes_death_are_known_by_the_jobs_habits(rig):
    rig.start().do("sh('mkdir round-0; touch 0.tmp 1.tmp step-0 step-1; mv 0.tmp 0.shard')")
    rig.do("os.unlink('step-0'); P('state').write_text('0'); P('state.new').write_text('1')")
    rig.do("os.rename('state.new', 'state')")
    mark, then = rig.checkpoint()
    rig.do("P('state.new').write_text('2')")
    sh("echo 1 >theirs; touch flag", rig.disk)
    rig.kill_node(
        "os.mkdir('round-1'); os.rename('1.tmp', '1.shard'); os.unlink('step-1')\n"
        "os.rename('state.new', 'state'); os.chmod('0.shard', 0o600)"
    )
    rig.wind_back(mark)
    assert rig.files() == then | {"theirs": (0o644, b"1\n"), "flag": (0o644, b"")}


@only("disk")
def test_anothers_new_file_with_the_inode_of_one_that_the_job_removed_unheard_is_not_taken(rig):
    rig.start().do("P('state.new').write_text('1'); os.rename('state.new', 'state')")
    mark, _ = rig.checkpoint()
    rig.do("P('step').write_text('1')")
    rig.kill_node()
    # All that a removal and a reuse of the inode leave to be seen.
    sh("mv step theirs; echo 2 >theirs", rig.disk)
    with pytest.raises(RestoreError, match=r"/srv/theirs .* nothing says who"):
        rig.wind_back(mark)
    assert (rig.disk / "theirs").read_text() == "2\n"


@only("disk", "network")
def test_a_last_change_that_could_be_anybodys_is_not_guessed(rig):
    rig.start().do("P('result').write_text('1')")
    mark, _ = rig.checkpoint()
    rig.kill_node("os.unlink('result')")
    with pytest.raises(RestoreError, match=r"/srv/result .* nothing says who"):
        rig.wind_back(mark)


@only("disk", "network")
@pytest.mark.parametrize("where", ["top", "disk"])
def test_a_file_that_another_appends_to_is_a_risk_and_is_left_alone(rig, where):
    rig.start().do("sh('echo job >>log')")
    mark, _ = rig.checkpoint()
    rig.do("sh('echo job >>log; echo >new')")
    rig.ask("ping")
    sh("echo other >>log", getattr(rig, where))
    rig.do("sh('echo job >>log')")
    rig.checkpoint()
    assert rig.risks == [["log", "others write to it too"]]
    rig.kill_job()
    newer = rig.files()
    with pytest.raises(RestoreError, match=r"/srv/log .* somebody else has written"):
        rig.wind_back(mark)
    assert rig.files() == newer


def test_a_write_after_the_jobs_end_is_not_cut_off(rig):
    rig.start().do("log = open('log', 'ab', 0); log.write(b'job')")
    mark, _ = rig.checkpoint()
    rig.do("log.write(b'job')")
    rig.kill_job()
    time.sleep(0.7)
    sh("echo other >>log", rig.disk)
    with pytest.raises(RestoreError, match="somebody else has written"):
        rig.wind_back(mark)


@only("disk")
def test_a_job_that_its_checkpoint_ended_may_share_a_file(rig):
    rig.start().do("log = open('log', 'ab', 0); log.write(b'job')")
    mark, _ = rig.checkpoint(ends=True)
    rig.kill_job()
    sh("echo other >>log", rig.disk)
    assert rig.wind_back(mark) is None and (rig.disk / "log").read_text() == "jobother\n"


def test_a_queue_is_restored_once_the_job_is_known_to_drain_it(rig):
    sh("mkdir inbox done; cd inbox; seq 20 | xargs touch", rig.disk)
    rig.start().do("os.listdir('inbox'); os.listdir('done')")
    early, _ = rig.checkpoint()
    rig.do("P('inbox/1').read_text(); os.unlink('inbox/1')")
    mark, then = rig.checkpoint()
    rig.do("os.unlink('inbox/2'); os.rename('inbox/3', 'done/3')")
    rig.kill_job()
    with pytest.raises(RestoreError, match=r"/srv/inbox/1 .* no link"):
        rig.wind_back(early)
    rig.wind_back(mark)
    assert rig.files() == then


@only("disk")
def test_what_a_restore_has_put_back_can_be_put_back_again(rig):
    rig.start().do("for n in range(20): os.makedirs(f'd/{n}'); os.symlink('x', f'd/{n}/link')")
    mark, then = rig.checkpoint()
    for turn in range(3):
        # The new files take the inode numbers that the directories had.
        rig.do("import shutil; shutil.rmtree('d'); [P(f'new-{n}').touch() for n in range(30)]")
        rig.kill_job()
        rig.wind_back(mark)
        assert rig.files() == then, turn
        rig.start(mark)


@only("disk")
def test_a_job_whose_first_checkpoint_ended_it_still_knows_its_files(rig):
    rig.start().do("P('early').write_text('1')")
    mark, then = rig.checkpoint(ends=True)
    rig.kill_job()
    rig.start(mark).do("os.unlink('early')")
    rig.kill_job()
    rig.wind_back(mark)
    assert rig.files() == then


@only("disk")
def test_a_record_costs_what_the_job_destroys(rig):
    rig.start().do("""
        log, stream = open('log', 'ab', 0), open('stream', 'wb', 0)
        for file in log, stream, open('model', 'wb', 0): file.write(os.urandom(20 << 20))
        del file
    """)
    mark, then = rig.checkpoint()
    rig.do("""
        log.write(b'x' * 100); stream.write(b'x' * 100); stream.seek(0); stream.write(b'header')
        P('new').write_bytes(bytes(20 << 20)); P('draft').write_text('2'); os.rename('draft', 'model')
    """)
    rig.kill_job()
    assert 20 << 20 < size_of(rig.record) < 23 << 20
    newer = rig.wind_back(mark)
    assert rig.files() == then and size_of(newer) < 22 << 20

    rig.start(mark)
    for _ in range(2):
        rig.checkpoint(kept=1)
    assert process.wait_until(lambda: size_of(rig.record) < 1 << 20, 10)
    rig.kill_job()
    with pytest.raises(RestoreError, match="does not reach back"):
        rig.wind_back(mark)


@only("disk")
def test_a_shared_mapping_is_wound_back(rig):
    rig.start().do("""
        import mmap
        with open('array', 'w+b') as file:
            file.truncate(1 << 16); array = mmap.mmap(file.fileno(), 0, trackfd=False)
    """)
    for value in 1, 2:
        rig.do(f"array[9] = {value}")
        mark, then = rig.checkpoint()
    rig.do("array[9] = 7")
    rig.kill_node()
    rig.wind_back(mark)
    assert rig.files() == then and then["array"][1][9] == 2


@only("disk", "network")
def test_gzip_finds_no_second_link(rig):
    rig.start().do("sh('seq 1000 >results')")
    mark, then = rig.checkpoint()
    rig.do("sh('echo more >>results; gzip results')")
    rig.kill_job()
    rig.wind_back(mark)
    assert rig.files() == then


def test_a_file_that_was_removed_while_it_was_open_comes_back(rig):
    rig.start().do("P('old').write_text('1')")
    mark, then = rig.checkpoint()
    rig.do("for name in 'old', 'new':\n with open(name, 'a'): os.unlink(name)")
    rig.kill_job()
    rig.wind_back(mark)
    assert rig.files() == then


@only("disk")
def test_a_removed_file_that_is_still_open_has_no_name_when_criu_looks(rig):
    rig.start().do("spill = open('spill', 'w+b', 0); spill.write(b'1')")
    mark, then = rig.checkpoint()
    rig.do("os.unlink('spill'); spill.write(b'2')")
    rig.checkpoint()
    rig.do("assert os.fstat(spill.fileno()).st_nlink == 0; spill.write(b'3')")
    rig.kill_job()
    rig.wind_back(mark)
    assert rig.files() == then


@only("disk")
@pytest.mark.parametrize("change", ["os.truncate('log', 1)", "log.truncate(0); log.write(b'x' * 9000)"])
def test_what_was_cut_unannounced_is_noticed(rig, change):
    rig.start().do("log = open('log', 'ab', 0); log.write(os.urandom(8000))")
    rig.do("log.close()" if "os." in change else "")
    mark, _ = rig.checkpoint()
    rig.do(change)
    rig.kill_job()
    with pytest.raises(RestoreError, match="/srv/log"):
        rig.wind_back(mark)


@only("disk")
def test_the_job_outlives_its_watcher_and_the_record_says_so(rig):
    rig.start()
    mark, _ = rig.checkpoint()
    os.kill(rig.watcher_pids()[1], signal.SIGKILL)
    rig.do("P('unwatched').write_text('1')")
    assert link.has_ended(rig.volume, rig.state, 10)
    rig.kill_job()
    with pytest.raises(RestoreError, match="undo record"):
        rig.wind_back(mark)


@only("disk")
def test_a_record_that_ran_out_of_room_is_not_trusted(rig):
    sh("mount -t tmpfs -o size=1m small .", rig.top)
    rig.callback(sh, f"umount -l {rig.top}", "/")
    rig.start().do("P('result').write_text('1')")
    mark, _ = rig.checkpoint()
    rig.do("os.system('cat /dev/zero >filler'); [P(f'{n:0100}').touch() for n in range(100)]")
    assert link.has_ended(rig.volume, rig.state, 10)
    rig.kill_job()
    with pytest.raises(RestoreError, match="/srv"):
        rig.wind_back(mark)
    assert len(list(rig.top.glob("0*"))) == 100


@only("disk")
@pytest.mark.parametrize("order", [1, -1])
def test_an_open_that_is_held_goes_on_when_both_watcher_and_guard_are_killed(rig, order):
    rig.start().checkpoint()
    os.kill((pids := rig.watcher_pids())[1], signal.SIGSTOP)
    rig.do("held = subprocess.Popen(['touch', 'held'])")
    assert process.wait_until((rig.disk / "held").exists, 10)
    for pid in pids[::order]:
        os.kill(pid, signal.SIGKILL)
        time.sleep(0.2)
    rig.do("assert held.wait(10) == 0")


@only("disk")
def test_a_volume_that_is_only_read_gets_no_record(rig):
    (rig.disk / "input").write_text("1")
    before = (rig.disk / "input").stat()
    rig.start().do("held = open('input'); os.listdir()")
    mark, _ = rig.checkpoint()
    rig.do("P('input').read_text()")
    rig.kill_job()
    assert not rig.record.exists() and rig.wind_back(mark) is None
    assert (rig.disk / "input").stat().st_ctime_ns == before.st_ctime_ns


@only("network")
def test_a_job_that_is_not_root(rig):
    os.chown(rig.disk, 1000, 0)
    rig.volume = rig.volume._replace(user=(1000, 0))
    rig.start().do("job = Churn('.', 3)")
    rig.churn(30)
    mark, then = rig.checkpoint()
    rig.churn(30)
    rig.kill_job()
    rig.wind_back(mark)
    assert rig.files() == then


@only("disk")
def test_no_link_of_the_jobs_leads_the_undo_out_of_the_volume(rig):
    (outside := rig.base / "outside").mkdir()
    (outside / "file").write_text("the node's")
    rig.start()
    mark, _ = rig.checkpoint()
    rig.do("os.mkdir('d'); P('d/file').write_text('1')")
    rig.kill_job()
    sh(f"rm -r d; ln -s {outside} d", rig.disk)
    rig.wind_back(mark)
    assert (outside / "file").read_text() == "the node's"
