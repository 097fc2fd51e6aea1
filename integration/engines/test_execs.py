"""A command that `exec` starts is saved with its container, and the same `exec` joins it after a restore."""

import hashlib
import time

import pytest

from integration.cycles import complaints, user_namespace
from integration.engines.guardian import REAPER, Exec, container, create, job_in, move
from integration.moves import Mover
from integration.scenes import STORE, checkpoint, events
from integration.testbed.bundle import Bundle
from integration.testbed.job import Job
from integration.testbed.node import wait_for

PLAIN = ["TARDIS_SAVE_EXEC=0"]
HAS_TERMINAL = pytest.mark.parametrize("terminal", [False, True], ids=["pipes", "terminal"])
# What a command can see of how it was started. It leads a session, and only its parent differs.
SURROUNDINGS = """
import os, resource, sys
status = dict(line.split(":") for line in open("/proc/self/status"))
print([status[it] for it in "Uid Gid Groups Umask SigBlk SigIgn CapEff CapBnd NoNewPrivs Seccomp".split()])
print(sorted(it for it in os.environ.items() if it[0] != "TARDIS_SAVE_EXEC"), sys.argv, os.getcwd())
print(os.listdir("/proc/self/fd"), [os.get_blocking(fd) for fd in range(3)])
print([open(f"/proc/self/{it}").read() for it in ("personality", "cgroup", "oom_score_adj")])
print(os.getsid(0) == os.getpid(), resource.getrlimit(resource.RLIMIT_NOFILE))
print(os.isatty(0) and (os.tcgetpgrp(0) == os.getpid(), os.get_terminal_size()), flush=True)
print("reopened", file=open("/dev/stderr", "w"))
"""
# Numbered lines, as fast as they are taken, until a file appears.
FLOOD = """
import itertools, os, sys
for number in itertools.takewhile(lambda _: not os.path.exists("/control/enough"), itertools.count()):
    data = b"%d %s\\n" % (number, b"x" * (number % 200))
    while data: data = data[os.write(1, data):]
open("/control/count", "w").write(str(number))
"""
# A chain of hashes, of which each link is appended to a file on a volume.
CHAIN = """
import hashlib
link = b''
def step(count):
    global link
    for _ in range(count):
        link = hashlib.sha256(link).digest()
        with open('/data/links', 'a') as file: print(link.hex(), file=file)
"""


@pytest.fixture
def bundle(node, name):
    create(made := container(node, name, init=REAPER))
    yield made
    made.runc("delete", "--force", name)


def save_and_move(bundle, *running):
    bundle.node.run("tardis", "checkpoint", bundle.id)
    assert [each.wait() for each in running] == [137] * len(running)
    move(bundle)


def processes(bundle):
    listed = bundle.node.run("runc", "exec", bundle.id, "ps", "-o", "comm").stdout.split()
    return sorted(each for each in listed[1:] if each not in ("ps", "garden-init"))


def is_kept(node, name):
    return node.path(f"{STORE}/runc/{name}").is_symlink()


@HAS_TERMINAL
def test_a_command_starts_as_it_does_under_runc(bundle, terminal):
    options = {"terminal": terminal, "cwd": "/tmp", "consoleSize": {"height": 31, "width": 97}}
    options["user"] = {"uid": 1000, "gid": 100, "additionalGids": [7], "umask": 0o27}
    words, variables = ("python3", "-c", SURROUNDINGS, "", "a b\n*", "é"), ["odd name=$x", "EMPTY="]
    seen = []
    for env in variables, [*variables, *PLAIN]:
        running = Exec(bundle, *words, env=env, **options)
        seen.append((running.wait(), running.text(), running.text("err")))
    assert seen[0] == seen[1] and seen[0][0] == 0 and "reopened" in "".join(seen[0][1:])
    assert events(bundle.node, bundle.id).count("exec.started") == 1
    wait_for(lambda: processes(bundle) == [], "the keeper to go")


@pytest.mark.parametrize(
    ("script", "code", "out"),
    [
        ("tr a-z A-Z; exit 3", 3, "GIVEN"),
        ("kill -SEGV $$", 139, ""),
        ("kill -TERM -1; echo alone", 0, "alone\n"),
        ("(sleep 1; echo late) & echo early", 0, "early\nlate\n"),
        ("exec >&- 2>&- <&-; sleep 0.5; exit 9", 9, ""),
    ],
)
def test_its_streams_and_exit_code_are_as_under_runc(bundle, script, code, out):
    for env in (), PLAIN:
        running = Exec(bundle, "sh", "-c", script, env=env)
        if out == "GIVEN":
            running.input.write(b"given"), running.input.close()
        assert (running.wait(), running.text()) == (code, out)


@pytest.mark.parametrize("program", ["no-such-program", "/etc/passwd", "/tmp"])
def test_a_command_that_cannot_run_gets_runcs_own_error(bundle, program):
    ours, plain = (Exec(bundle, program, env=env).refusal() for env in ((), PLAIN))
    assert ours == plain and program in ours[1]
    wait_for(lambda: processes(bundle) == [], "the keeper to go")


def test_a_mistake_in_the_variable_is_named(bundle):
    code, message = Exec(bundle, "true", env=["TARDIS_SAVE_EXEC=ys"]).refusal()
    assert code == 255 and "TARDIS_SAVE_EXEC='ys'" in message


@HAS_TERMINAL
def test_the_same_exec_joins_the_job_and_gets_its_result(bundle, terminal):
    words, job = job_in(bundle)
    first = Exec(bundle, *words, terminal=terminal, env=["CF_INSTANCE_IP=10.0.0.1"])
    token = job.token()
    first.input.write(b"20\n")
    job.do("total = int(input()); print('before', flush=True)")
    save_and_move(bundle, first)
    job.do("print('unheard', flush=True)")
    save_and_move(bundle)

    second = Exec(bundle, *words, terminal=terminal, env=["CF_INSTANCE_IP=10.0.0.2"])
    assert job.token() == token and processes(bundle) == ["python3", "tardis-keeper"]
    second.input.write(b"22\n")
    job.do("print(total + int(input()), file=open('/dev/stdout', 'w'), flush=True)")
    job.exit(5)
    assert second.wait() == 5
    echoes = [["20"], ["22"]] if terminal else [[], []]
    assert first.text().split() == ["job", "started", *echoes[0], "before"]
    assert sorted(second.text().split()) == sorted(["unheard", *echoes[1], "42"])
    assert complaints(bundle.node, bundle.id) == []


@HAS_TERMINAL
@pytest.mark.parametrize("reader", ["eager", "stalled"])
def test_no_output_is_lost_or_repeated(bundle, terminal, reader):
    parts = [Exec(bundle, "python3", "-c", FLOOD, terminal=terminal)]
    for _ in range(2):
        parts[-1].await_text("x\n" if not terminal else "x\r\n")
        if reader == "stalled":
            parts[-1].path("stalled").touch()
        bundle.node.run("tardis", "checkpoint", "--leave-running", bundle.id)
        bundle.node.run("tardis", "checkpoint", bundle.id)
        parts[-1].path("stalled").unlink(missing_ok=True)
        assert parts[-1].wait() == 137
        move(bundle)
        parts.append(Exec(bundle, "python3", "-c", FLOOD, terminal=terminal))
    (bundle.job.control / "enough").touch()
    assert parts[-1].wait() == 0
    lines = "".join(each.text() for each in parts).split("\r\n" if terminal else "\n")
    count = int((bundle.job.control / "count").read_text()) + 1
    wrong = [(at, line) for at, line in enumerate(lines[:-1]) if line != f"{at} {'x' * (at % 200)}"]
    assert (wrong[:3], len(lines) - 1) == ([], count)


@HAS_TERMINAL
def test_a_command_that_ends_before_it_is_joined_is_reported_once(bundle, terminal):
    words, job = job_in(bundle)
    first = Exec(bundle, *words, terminal=terminal)
    token = job.token()
    save_and_move(bundle, first)
    job.do("print(token, file=sys.stderr)"), job.exit(4)
    save_and_move(bundle)
    late = Exec(bundle, *words, terminal=terminal)
    assert (late.wait(), late.text("out" if terminal else "err").split()) == (4, [token])

    anew = Exec(bundle, *words, terminal=terminal)
    assert job.token() != token
    job.exit()
    assert anew.wait() == 0


def test_each_exec_joins_its_own_command(bundle):
    script = "echo $$; read word; echo $$ $RANK $word"

    def start(*ranks):
        return [Exec(bundle, "sh", "-c", script, env=[f"RANK={rank}"]) for rank in ranks]

    before = start(0, 1, 1)
    pids = [wait_for(each.text, "its pid").strip() for each in before]
    save_and_move(bundle, *before)
    other, *after = start(2, 1, 0, 1)
    for number, each in enumerate([other, *after]):
        each.input.write(b"%d\n" % number)
        assert each.wait() == 0
    assert [each.text().split() for each in after] == [
        [pids[1], "1", "1"],
        [pids[0], "0", "2"],
        [pids[2], "1", "3"],
    ]
    assert other.text().split()[0] not in pids
    [warning] = bundle.node.log(bundle.id, "exec.not_joined")
    assert "RANK" in warning["message"]


@pytest.mark.parametrize("is_joined", [False, True], ids=["started", "joined"])
def test_signals_and_sizes_reach_the_command(bundle, is_joined):
    words, job = job_in(bundle)
    running = Exec(bundle, *words, terminal=True)
    job.do("import signal; heard = []; hear = lambda it, _: heard.append(it)")
    job.do("for it in 2, 10, 15, 28: signal.signal(it, hear)")
    if is_joined:
        save_and_move(bundle, running)
        running = Exec(bundle, *words, terminal=True)
    running.kill("USR1"), running.kill("TERM"), running.input.write(b"\x03")
    running.path("sizes").write_text("50 132\n")
    wait_for(lambda: sorted(job.ask("heard")) == [2, 10, 15, 28], "the signals")
    assert job.ask("tuple(os.get_terminal_size())") == (132, 50)
    running.kill("KILL")
    assert running.wait() == 137
    wait_for(lambda: processes(bundle) == [], "the command and its keeper to go")


def test_a_command_whose_relay_is_killed_meets_closed_streams_and_no_hang(bundle):
    running = Exec(bundle, "sh", "-c", "cat; exec yes")
    ours = bundle.node.run("pgrep", "-f", f"tardis-runc-python.* {bundle.id}$").stdout.split()
    [relay] = {*ours} - {running.text("pidfile")}
    bundle.node.run("kill", "-9", relay)
    assert running.wait() == 141
    assert complaints(bundle.node, bundle.id) == ["the relay of the command's streams has died"]


def test_after_a_crash_the_job_goes_back_with_its_own_writes(node, name):
    bundle = container(node, name, init=REAPER)
    node.run("mkdir", "-p", volume := f"/var/tmp/{name}")
    with bundle.editing() as config:
        config["mounts"].append(
            {"destination": "/data", "source": volume, "options": ["rbind"], "type": "bind"}
        )
    create(bundle)
    words, job = job_in(bundle)
    first = Exec(bundle, *words)
    job.do(CHAIN), job.do("step(10)")
    token = job.token()
    node.run("tardis", "checkpoint", "--leave-running", name)
    job.do("step(5)")
    node.run("runc", "kill", name, "KILL")
    assert first.wait() == 137
    move(bundle)
    second = Exec(bundle, *words)
    assert job.token() == token
    job.do("step(20)"), job.exit()
    assert second.wait() == 0
    link = b""
    expected = [(link := hashlib.sha256(link).digest()).hex() for _ in range(30)]
    assert node.path(f"{volume}/links").read_text().split() == expected
    bundle.runc("delete", "--force", name)
    assert not is_kept(node, name)


@pytest.mark.parametrize(
    "how", ["well", "well, and is read", "badly", "when told to", "beside a daemon", "never"]
)
def test_the_checkpoint_goes_only_if_the_work_in_it_ended_well(bundle, how):
    node, (words, job) = bundle.node, job_in(bundle)
    running = Exec(bundle, *words)
    job.do("import signal; signal.signal(signal.SIGTERM, lambda *_: os._exit(0))")
    if how == "beside a daemon":
        assert Exec(bundle, "sh", "-c", "setsid sleep 600 <&- >&- 2>&- &").wait() == 0
    node.run("tardis", "checkpoint", "--leave-running", bundle.id)
    if how == "when told to":
        # As Guardian's stop does.
        node.run("runc", "exec", bundle.id, "kill", "-TERM", "-1")
    elif how != "never":
        job.exit(how == "badly")
    if how != "never":
        assert running.wait() == (how == "badly")
    if how != "well":
        assert Exec(bundle, "ls").wait() == 0
    bundle.runc("delete", "--force", bundle.id)
    assert is_kept(node, bundle.id) != how.startswith("well")


def test_a_short_command_does_not_finish_an_idle_containers_checkpoint(bundle):
    assert Exec(bundle, "touch", "/new").wait() == 0
    save_and_move(bundle)
    assert Exec(bundle, "cat", "/new").wait() == 0
    bundle.runc("delete", "--force", bundle.id)
    assert is_kept(bundle.node, bundle.id)


def test_a_daemon_that_has_an_ended_execs_streams_is_named(bundle):
    running = Exec(bundle, "sh", "-c", "sleep 600 &")
    wait_for(running.path("ended").exists, "the exec to end")
    said = bundle.node.run("tardis", "checkpoint", "--leave-running", bundle.id, check=False)
    assert said.returncode and "sleep" in said.stderr and "exec that has ended" in said.stderr
    bundle.node.run("runc", "exec", bundle.id, "killall", "sleep")
    assert running.wait() == 0
    bundle.node.run("tardis", "checkpoint", "--leave-running", bundle.id)


def test_execs_beside_checkpoints_are_all_right(bundle):
    loop = f"while [ ! -e /run/enough-{bundle.id} ]; do tardis checkpoint --leave-running {bundle.id}; done"
    saving, deadline = bundle.node.spawn("sh", "-c", loop), time.monotonic() + 90
    while events(bundle.node, bundle.id).count("checkpoint.succeeded") < 4:
        running = Exec(bundle, "sh", "-c", "echo once; sleep 0.2; exit 6")
        assert (running.wait(), running.text()) == (6, "once\n") and time.monotonic() < deadline
    bundle.node.write(f"/run/enough-{bundle.id}", "")
    saving.wait()


@HAS_TERMINAL
def test_in_a_user_namespace_and_not_as_root(node, name, terminal):
    """Guardian's containers have one by default."""
    user_namespace(node)
    bundle, mapping = (
        container(node, name, init=REAPER),
        [{"containerID": 0, "hostID": 100000, "size": 65536}],
    )
    with bundle.editing() as config:
        config["linux"] |= {"uidMappings": mapping, "gidMappings": mapping}
        config["linux"]["namespaces"].append({"type": "user"})
    node.run("chown", "100000:100000", f"{bundle.path}/rootfs")
    create(bundle)
    (words, job), options = job_in(bundle), {"user": {"uid": 1000, "gid": 1000}, "terminal": terminal}
    first = Exec(bundle, *words, **options)
    token = job.token()
    node.run("tardis", "checkpoint", name)
    assert first.wait() == 137
    bundle.runc("delete", "--force", name)
    create(bundle)
    second = Exec(bundle, *words, **options)
    job.do("print(token, os.getuid(), file=open('/dev/stdout', 'w'), flush=True)"), job.exit(2)
    assert (second.wait(), second.text().split()) == (2, [token, "1000"])
    bundle.runc("delete", "--force", name)


@pytest.mark.usefixtures("no_container_is_left")
@HAS_TERMINAL
def test_under_docker_only_the_exec_with_the_variable_is_saved(docker, name, terminal):
    it = Mover(docker, name, {"TARDIS_CHECKPOINT_ON_STOP": "1"})
    job = Job(it.job.control / "work")
    options = {"environment": {"TARDIS_SAVE_EXEC": "1"}, "tty": terminal}
    it.container.exec_run(words := ["python3", "/job.py", "/control/work"], detach=True, **options)
    token = job.token()
    job.do("total = sum(range(100))")
    assert it.container.exec_run("sh -c 'echo $PPID'").output == b"0\n"
    it.stop(), it.restore()

    started = docker.client.api.exec_create(it.container.id, words, **options)
    output = docker.client.api.exec_start(started, stream=True, tty=terminal)
    job.do("print(token, total, flush=True)"), job.exit(3)
    assert b"".join(output).decode().split() == [token, "4950"]
    assert wait_for(lambda: docker.client.api.exec_inspect(started)["ExitCode"], "its exit code") == 3
    assert [line["event"] for line in it.log() if line["event"].startswith("exec.")] == [
        *("exec.started", "exec.joined", "exec.exited")
    ]
    assert it.complaints() == []


def test_ctr_sets_the_variable_by_env(containerd, node, name):
    job = Job(containerd.start_job(name).control / "work")
    words = "env", "TARDIS_SAVE_EXEC=1", "python3", "/job.py", "/control/work"
    containerd.ctr("tasks", "exec", "--detach", "--exec-id=work", name, *words)
    token = job.token()
    checkpoint(containerd, name)
    containerd.start_job(name)
    job.do("print(token, flush=True)"), job.exit(3)
    joined = containerd.ctr("tasks", "exec", "--exec-id=work", name, *words, check=False)
    assert (joined.returncode, joined.stdout) == (3, f"{token}\n")
    containerd.remove(name)


def test_bare_runc_in_the_foreground(node, name):
    (bundle := Bundle(node, name)).detach()
    words, job = job_in(bundle)
    call = "tardis-runc", "exec", "-e", "TARDIS_SAVE_EXEC=1", "--cwd", "/tmp", name, *words
    first = node.spawn(*call)
    token = job.token()
    node.run("tardis", "checkpoint", name)
    assert (first.wait(), first.output()) == (137, "job started\n")
    bundle.runc("delete", "--force", name), bundle.renew_layer(), bundle.detach()

    # A caller that is killed leaves the command running, as under runc.
    killed = node.spawn(*call)
    job.do("print('heard', flush=True)")
    wait_for(killed.output, "the output")
    killed.kill(), killed.wait()
    wait_for(
        lambda: node.run("pgrep", "-f", f"runc-python.* {name} ", check=False).returncode, "its relay to go"
    )
    last = node.spawn(*call)
    job.do("print(token, os.getcwd(), flush=True)")
    wait_for(last.output, "the output")
    assert (last.stop(), last.output()) == (143, f"{token} /tmp\n")
    bundle.runc("delete", "--force", name)


def test_bare_runc_on_the_callers_terminal(node, name):
    (bundle := Bundle(node, name, {"TARDIS_SAVE_EXEC": "1"})).detach()
    script = f"""
import os, pty, termios
pid, master = pty.fork()
if not pid:
    termios.tcsetwinsize(0, (33, 99)); before = termios.tcgetattr(0)
    code = os.system("tardis-runc exec -t {name} sh -c 'stty size; read word; echo got $word; exit 3'")
    os._exit(os.waitstatus_to_exitcode(code) + 10 * (termios.tcgetattr(0) != before))
seen = os.read(master, 100); os.write(master, b"it\\r")
while b"got it" not in seen: seen += os.read(master, 100)
print(*seen.decode().split(), os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert node.run("python3", "-c", script).stdout == "33 99 it got it 3\n"
    assert "exec.exited" in events(node, name)
    bundle.runc("delete", "--force", name)
