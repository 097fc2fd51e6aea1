"""A job runs before its memory is back, and never sees a wrong page."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from integration.memory.scene import CHURN, ENV, helpers, let_all_in, moved, start
from integration.scenes import STATE, agent_pid, checkpoint, create, events, patched, reasons
from integration.testbed.node import wait_for
from integration.testbed.tripwire import Tripwire

KINDS = ["read", "write", "send", "discard", "grow", "shrink", "move", "cut"]
FILL = """
    import zlib
    memory = [os.urandom(1 << 20) for _ in range(96)]
    sums = list(map(zlib.crc32, memory))
    def sweep():
        for data, known in zip(memory, sums):
            if zlib.crc32(data) != known: Path('/control/wrong').touch()
        Path('/control/swept').touch()
"""
IN_A_THREAD = "import threading; threading.Thread(target=sweep, daemon=True).start()"


def is_whole(job):
    return job.ask("list(map(zlib.crc32, memory)) == sums") and not (job.control / "wrong").exists()


def resident_mib(job):
    return job.ask("int(Path('/proc/self/status').read_text().split('RssAnon:')[1].split()[0]) >> 10")


def test_a_job_answers_before_its_memory_is_back_and_none_lands_on_the_disk(a, b, name):
    b.node.sh(f"mkdir -p {STATE}/fetched; mount -t tmpfs -o size=24m small {STATE}/fetched")
    try:
        job = moved(a, b, name, FILL)
        assert resident_mib(job) < 40 and "restore.memory_in" not in events(b.node, name)
        let_all_in(b, name)
        assert resident_mib(job) > 96 and is_whole(job)
        assert "um" not in job.ask("Path('/proc/self/smaps').read_text()").split()
        wait_for(lambda: not helpers(b.node), "the helpers to end")
    finally:
        b.node.run("umount", "--lazy", f"{STATE}/fetched")


@pytest.mark.parametrize("seed", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 8))])
def test_memory_is_as_it_was_saved_whatever_the_job_does_during_the_fetch(a, b, name, seed):
    job = moved(a, b, name, f"{CHURN}\nchurn = Churn({seed}, 24, 2000)")
    job.do(f"churn.run(120, {[*KINDS, 'fork', 'move_and_keep']})", timeout=60)
    assert job.ask("len(churn.done)") == 10 and resident_mib(job) < 150
    # The rest arrives while it goes on.
    b.node.run("rm", "/run/hold")
    job.do(f"churn.run(300, {[*KINDS, 'fork']})", timeout=60)
    let_all_in(b, name)
    assert job.ask("churn.wrong()") == []


def test_threads_that_move_their_memory_at_once(a, b, name):
    job = moved(a, b, name, f"{CHURN}\nchurns = [Churn(seed, 12, 1000) for seed in range(4)]")
    job.do("in_threads(churns, 150, ['grow', 'move', 'cut', 'discard', 'move'])", timeout=60)
    let_all_in(b, name)
    assert job.ask("[each.wrong() for each in churns]") == [[]] * 4


@pytest.mark.parametrize("how", ["checkpoint", "stop"])
def test_a_checkpoint_during_the_fetch_waits_for_it(a, b, name, how):
    b.node.configure(defaults={"TARDIS_CHECKPOINT_ON_STOP": "1"})
    job = moved(a, b, name, FILL)
    job.do("memory[50] = os.urandom(1 << 20); sums[50] = zlib.crc32(memory[50]); later = 7")
    with ThreadPoolExecutor() as pool:
        saving = pool.submit(b.ctr, "tasks", {"checkpoint": "checkpoint", "stop": "kill"}[how], name)
        wait_for(lambda: "checkpoint.waiting" in events(b.node, name), "the checkpoint to wait")
        let_all_in(b, name)
        saving.result()
    b.wait_stopped(name)
    b.remove(name)
    job = start(a, name)
    assert job.ask("later") == 7 and is_whole(job)


def test_a_checkpoint_that_cannot_wait_fails_and_leaves_the_job_and_its_checkpoint(a, b, name):
    b.node.configure(checkpoint_timeout=2)
    job = moved(a, b, name, FILL)
    assert "still being fetched" in b.node.run("tardis", "checkpoint", name, check=False).stderr
    for flags in [], ["--pre-dump"]:
        call = "tardis-runc", "--root=/run/containerd/runc/default", "checkpoint", *flags, name
        assert "still being fetched" in b.node.run(*call, check=False).stderr
    assert is_whole(job)


@pytest.mark.parametrize("fault", ["stall", "fail"])
def test_a_job_waits_for_its_store(a, b, name, fault):
    job = moved(a, b, name, f"{FILL}\n    import threading")
    job.do("threading.Thread(target=len, args=('',)).start()")
    job.do(
        "def later():\n"
        "    while not Path('/control/go').exists(): time.sleep(0.02)\n"
        "    Path('/control/begun').touch(); sweep()\n"
        "threading.Thread(target=later).start()"
    )
    b.node.run("touch", f"/run/{fault}")
    (job.control / "go").touch()
    wait_for(
        lambda: b.node.sh("grep -qs userfault /proc/*/task/*/wchan", check=False).returncode == 0, "a wait"
    )
    if fault == "fail":
        wait_for(lambda: "restore.fetch_waiting" in events(b.node, name), "the wait to be logged")
    assert not (job.control / "swept").exists()
    let_all_in(b, name)
    wait_for((job.control / "swept").exists, "the job to go on")
    assert is_whole(job)


@pytest.mark.parametrize("victims", ["server", "twin", "shell", "server twin", "server shell", "twin shell"])
def test_kill_9_of_the_helpers_gives_no_wrong_page(a, b, name, victims):
    job = moved(a, b, name, FILL)
    token, pids = job.token(), helpers(b.node)
    assert len(pids) == 3
    b.node.run("kill", "-STOP", agent := agent_pid(b.node))
    try:
        job.do(IN_A_THREAD.replace("sweep", "lambda: (time.sleep(0.2), sweep())"))
        b.node.run("touch", "/run/stall")
        b.node.run("kill", "-9", *(pids[each] for each in victims.split()))
        if "server" in victims:
            b.wait_stopped(name)
    finally:
        b.node.run("kill", "-CONT", agent)
    if "server" in victims:
        assert b.remove(name) == 137 and not (job.control / "wrong").exists()
        b.node.run("rm", "/run/stall")
        # With /run/hold still there, only a restore that is not lazy has all memory.
        job = start(b, name)
        assert job.token() == token and resident_mib(job) > 96
    else:
        let_all_in(b, name)
    assert is_whole(job)
    wait_for(lambda: not helpers(b.node), "the helpers to end")


def test_a_paused_job_that_loses_its_server_is_ended_too(a, b, name):
    moved(a, b, name, FILL)
    b.ctr("tasks", "pause", name)
    b.node.run("kill", "-9", helpers(b.node)["server"])
    wait_for(lambda: "container.exited" in events(b.node, name), "the job to end", 20)


@pytest.mark.timeout(1500)
@pytest.mark.parametrize(
    "stride", [pytest.param(13, id="some"), pytest.param(1, id="each", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("with_forks", [False, True])
def test_kill_9_at_each_step_of_a_lazy_restore(a, b, name, stride, with_forks):
    token, tripwire = moved(a, b, name, FILL).token(), Tripwire(b.node)
    for step in itertools.count(stride, stride):
        # A restore that was cut off is followed by one that is not lazy. After a checkpoint it is again.
        b.node.run("rm", "-f", "/run/hold")
        checkpoint(b, name)
        b.node.run("touch", "/run/hold")
        tripwire.arm("tardis-runc-python", "create", step, with_forks=with_forks)
        create(b, name, ENV)
        print(step, fired := tripwire.disarm())
        if with_forks and fired:
            b.remove(name)
        job = b.job(name) if b.status(name) == "RUNNING" else start(b, name)
        assert job.token(timeout=20) == token and is_whole(job)
        if not fired:
            break
    assert step > 30


def test_the_agent_ends_a_job_that_has_lost_all_three_and_it_is_never_saved(a, b, name):
    token = moved(a, b, name, FILL).token()
    b.node.run("kill", "-9", *reversed(helpers(b.node).values()))
    b.wait_stopped(name)
    assert reasons(b.node, name, "restore.fetch_failed") == ["killed"]
    b.remove(name)
    job = start(b, name)
    assert job.token() == token and is_whole(job)


def test_a_flipped_bit_ends_the_job_unseen_and_an_earlier_checkpoint_is_restored(a, b, name):
    (job := start(a, name)).do(f"{FILL}\n    which = 'earlier'")
    a.node.run("tardis", "checkpoint", "--leave-running", name)
    job.do(f"{FILL}\n    which = 'later'")
    checkpoint(a, name)
    b.node.run("touch", "/run/hold")
    job = start(b, name)
    assert job.ask("which") == "later"
    current = b.node.path(f"/mnt/shared/checkpoint/default/{name}")
    for pack in (each for each in current.glob("pack-*") if each.stat().st_nlink == 1):
        with pack.open("r+b") as file:
            flipped = file.read(1 << 19)[-1] ^ 1
            file.seek(-1, 1)
            file.write(bytes([flipped]))
    job.do(IN_A_THREAD.replace("sweep", "lambda: (time.sleep(0.5), sweep())"))
    b.wait_stopped(name)
    assert reasons(b.node, name, "restore.fetch_failed") == ["damaged"]
    assert not {"wrong", "swept"} & {each.name for each in job.control.iterdir()}
    b.remove(name)
    job = start(b, name)
    assert job.ask("which") == "earlier" and is_whole(job)


def test_all_pages_may_be_in_before_criu_has_finished(a, b, name):
    slow = "def commit(*arguments, commit=commit): time.sleep(3); return commit(*arguments)"
    with patched(b.node, "tardis.lifecycle.restore.hand_over", slow):
        job = moved(a, b, name, FILL, hold=False)
    let_all_in(b, name)
    assert "restore.not_lazy" not in events(b.node, name) and is_whole(job)


def test_a_lazy_restore_that_fails_is_tried_again_without(a, b, name):
    dies = "def _harden(): os._exit(1)"
    with patched(b.node, "tardis.lazy.service", dies):
        job = moved(a, b, name, FILL)
    assert "restore.not_lazy" in events(b.node, name) and resident_mib(job) > 96 and is_whole(job)


def test_without_lazy_pages_memory_needs_no_room_on_the_disk_either(a, b, name):
    b.node.configure(lazy_restore=False)
    b.node.sh(f"mkdir -p {STATE}/fetched; mount -t tmpfs -o size=8m small {STATE}/fetched")
    try:
        shared = "import mmap; shared = mmap.mmap(-1, 16 << 20); shared[:] = b''.join(memory[:16])"
        job = moved(a, b, name, f"{FILL}\n    {shared}")
        assert resident_mib(job) > 96 and is_whole(job) and job.ask("shared[:] == b''.join(memory[:16])")
        assert "/images/pages" not in b.node.run("cat", "/proc/mounts").stdout
    finally:
        b.node.run("umount", "--lazy", f"{STATE}/fetched")


def test_pages_that_fit_in_memory_only_once_are_freed_as_criu_reads_them(a, b, name):
    b.node.configure(lazy_restore=False)
    b.node.sh(f"mkdir -p {STATE}/fetched; mount -t tmpfs -o size=8m small {STATE}/fetched")
    try:
        with patched(b.node, "tardis.linux.memory", "def available(): return 400 << 20"):
            assert is_whole(moved(a, b, name, FILL))
    finally:
        b.node.run("umount", "--lazy", f"{STATE}/fetched")


def test_gc_leaves_the_packs_of_a_fetch(a, b, name):
    job = moved(a, b, name, FILL)
    for engine in a, b:
        engine.node.configure(gc_max_size="1MiB", gc_max_age=1)
        engine.node.run("tardis", "gc", check=False)
        assert engine.node.run("tardis", "rm", name, check=False).returncode
    [listed] = (it for it in json.loads(b.node.run("tardis", "list", "--json").stdout) if it["name"] == name)
    assert listed["state"] == "running"
    let_all_in(b, name)
    assert is_whole(job)
