"""A container that did not opt in never notices Tardis. The runc here is a fake that reports what it got."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import tardis
from tardis.bundle.options import Options
from tardis.linux.process import Process, wait_until
from tardis.node.record import Container, Operation, OperationKind, Step
from tardis.node.state import State
from tests import stored

FRONT = Path(tardis.__file__).parent / "wrapper" / "tardis-runc"
FAKE_RUNC = """#!/bin/bash
printf '%s\\0' "$@" >"$OUT/argv"
tr '\\0' '\\n' </proc/$$/environ | sort >"$OUT/environment"
grep -E 'Sig(Ign|Blk)' /proc/self/status >"$OUT/signals"
ls /proc/self/fd >"$OUT/descriptors"
echo $$ >"$OUT/pid"
cat; echo err >&2; exit 42
"""
PYTHON = f"""#!{sys.executable}
import os, sys
open(os.environ["OUT"] + "/python", "w").close()
from tardis.wrapper.main import main
sys.exit(main())
"""


@pytest.fixture
def call(tmp_path, node_settings):
    for name, text in {"real/runc": FAKE_RUNC, "ours/tardis-runc-python": PYTHON}.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    shutil.copy(FRONT, tmp_path / "ours")
    (tmp_path / "config.json").write_text(json.dumps({"process": {"env": ["A=1"]}}))

    def run(program, *words):
        out = tmp_path / "out"
        shutil.rmtree(out, ignore_errors=True)
        out.mkdir()
        path = f"{tmp_path}/ours:{tmp_path}/real:/usr/bin:/bin"
        environment = {"OUT": str(out), "PATH": path, "TARDIS_CONFIG": os.environ["TARDIS_CONFIG"]}
        with open(os.devnull) as extra:
            child = subprocess.Popen(
                [tmp_path / program, "--root", tmp_path / "root", *words],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                cwd=tmp_path,
                env=environment,
                pass_fds=[extra.fileno()],
            )
        streams = child.communicate(b"in", timeout=60)
        seen = {file.name: file.read_bytes() for file in out.iterdir()}
        assert int(seen.pop("pid")) == child.pid
        return seen | {"streams": streams, "code": child.returncode}

    return run


CALLS = [
    ["state", "tc"],
    ["exec", "tc", "sh", "-c", "a b\n*", "", os.fsdecode(b"\xff")],
    ["create", "--bundle", ".", "tc"],
    ["run", "tc"],
    ["start", "tc"],
    ["kill", "tc", "9"],
    ["delete", "--force", "tc"],
]


@pytest.mark.parametrize("words", CALLS, ids=lambda words: words[0])
def test_the_front_hands_over_without_python(call, logged, words):
    assert call("ours/tardis-runc", *words) == call("real/runc", *words)
    assert logged() == []


@pytest.mark.parametrize(
    "words",
    [*CALLS, ["checkpoint", "tc"], ["create", "--unknown", "tc"], ["create", "-b", "/nonexistent", "tc"]],
)
def test_python_hands_over_as_it_was_called(call, words):
    seen = call("ours/tardis-runc-python", *words)
    assert seen.pop("python") == b""
    assert seen == call("real/runc", *words)


@pytest.mark.parametrize(
    "env", [["TARDIS_ENABLE=0"], ["TARDIS_ENABLE="], ["TARDIS_ENABLE=1", "TARDIS_ENABLE=off"]]
)
def test_a_container_that_is_switched_off(call, tmp_path, logged, env):
    (tmp_path / "config.json").write_text(config := json.dumps({"process": {"env": env}}))
    seen = call("ours/tardis-runc", "create", "tc")
    assert seen.pop("python") == b""
    assert seen == call("real/runc", "create", "tc")
    assert ((tmp_path / "config.json").read_text(), logged()) == (config, [])


def test_a_misspelt_switch_is_logged(call, tmp_path, logged):
    (tmp_path / "config.json").write_text(json.dumps({"process": {"env": ["TARDIS_ENABLED=1"]}}))
    assert call("ours/tardis-runc", "create", "tc")["code"] == 42
    assert [line["message"] for line in logged()] == [
        "TARDIS_ENABLED is not a Tardis variable; did you mean TARDIS_ENABLE?"
    ]


@pytest.mark.parametrize("place", [os.symlink, shutil.copy], ids=["link", "copy"])
@pytest.mark.parametrize("subcommand", ["state", "checkpoint"])
def test_under_the_name_runc(call, tmp_path, place, subcommand):
    place(tmp_path / "ours/tardis-runc", tmp_path / "ours/runc")
    assert call("ours/runc", subcommand, "tc")["code"] == 42


def test_a_bug_falls_back_to_plain_runc(call, tmp_path, logged):
    (tmp_path / "config.json").write_text(json.dumps({"process": {"env": ["TARDIS_ENABLE=1"]}}))
    bug = "import tardis.lifecycle.create.admit as a; a.admit = lambda *_: 1 / 0\nfrom tardis.wrapper"
    (tmp_path / "ours/tardis-runc-python").write_text(PYTHON.replace("from tardis.wrapper", bug))
    assert call("ours/tardis-runc", "create", "tc")["argv"] == call("real/runc", "create", "tc")["argv"]
    assert (logged()[-1]["event"], logged()[-1]["reason"]) == ("call.fallback", "internal_error")


def test_a_lost_interpreter_does_not_stop_containers(call, tmp_path):
    (tmp_path / "ours/tardis-runc-python").write_text("#!/nonexistent/python\n")
    assert call("ours/tardis-runc", "checkpoint", "tc")["code"] == 42


def test_a_setting_logs_every_call(call, tmp_path, logged):
    with (tmp_path / "config.toml").open("a") as file:
        file.write("log_all_calls = true\n")
    call("ours/tardis-runc", "exec", "--env", "KEY=secret", "tc", "true")
    assert [line["argv"][2:] for line in logged()] == [["exec", "..."]]


@pytest.mark.parametrize("subcommand", ["start", "resume"])
@pytest.mark.parametrize("flag_is_set", [True, False])
def test_the_front_skips_by_the_flag_and_not_by_a_name(
    tmp_path, call, node_settings, logged, subcommand, flag_is_set
):
    record = replace(
        stored.record(tmp_path),
        container=Container(tmp_path / "root", "tc"),
        options=Options(job='"operation": null "skip_start": true "skip_resume": true'),
        **{"skip_start" if subcommand == "start" else "ended_by_checkpoint": flag_is_set},
    )
    State(node_settings.state_dir).add(record)
    command = [tmp_path / "ours/tardis-runc", "--root", tmp_path / "root", subcommand, "tc"]
    environment = os.environ | {"OUT": str(tmp_path), "PATH": f"{tmp_path}/real:/usr/bin:/bin"}
    code = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, check=False).returncode
    assert code == (0 if flag_is_set else 42)
    last = "call.skipped" if flag_is_set else "call.passed"
    assert wait_until(lambda: [line["event"] for line in logged()] == ["call.intercepted", last], 30)
    assert not State(node_settings.state_dir).load(record.container).skip_start


def refused(tmp_path, *words):
    """What the engine is told of a call that must not reach runc."""
    command = [
        tmp_path / "ours/tardis-runc",
        "--root",
        tmp_path / "root",
        "--log",
        tmp_path / "runc.log",
        *words,
    ]
    environment = os.environ | {"OUT": str(tmp_path), "PATH": f"{tmp_path}/real:/usr/bin:/bin"}
    done = subprocess.run(
        command, env=environment, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True
    )
    assert done.returncode == 1 and not (tmp_path / "argv").exists(), done.stderr
    return (tmp_path / "runc.log").read_text()


def broken(tmp_path, how):
    """Break Tardis. Returns options for the call, and a word of the error."""
    python = tmp_path / "ours/tardis-runc-python"
    patch, said = {
        "a bug": (
            "import tardis.lifecycle.create.admit as a; a.admit = a.if_enabled = lambda *_: 1 / 0",
            "by zero",
        ),
        "a lost library": ("sys.modules['pythonjsonlogger'] = None", "pythonjsonlogger"),
        "a lost interpreter": ("", "reinstall Tardis"),
        "an unknown option": ("", "--novel is unknown"),
    }[how]
    python.write_text(PYTHON.replace("from tardis.wrapper", f"{patch}\nfrom tardis.wrapper"))
    if how == "a lost interpreter":
        python.write_text("#!/nonexistent/python\n")
    return ["--novel"] * (how == "an unknown option"), said


BREAKS = "a bug", "a lost library", "a lost interpreter", "an unknown option"


@pytest.mark.parametrize("how", BREAKS)
@pytest.mark.parametrize(
    "variable",
    ["NETWORKFS_HOST_PATH=/mnt", "WORKDIR_CONTAINER_PATH=/work", "JOB=train", "RESTORE=required"],
)
def test_plain_runc_never_creates_a_container_that_needs_its_claim(call, tmp_path, how, variable):
    env = ["TARDIS_ENABLE=1", f"TARDIS_{variable}"]
    (tmp_path / "config.json").write_text(json.dumps({"process": {"env": env}}))
    options, said = broken(tmp_path, how)
    assert said in refused(tmp_path, "create", *options, "tc")


@pytest.mark.parametrize("how", BREAKS)
def test_a_broken_tardis_still_creates_other_containers(call, tmp_path, how):
    process = {"env": ["TARDIS_ENABLE=0", "TARDIS_JOB=a"]}
    (tmp_path / "config.json").write_text(json.dumps({"process": process}))
    assert call("ours/tardis-runc", "create", *broken(tmp_path, how)[0], "tc")["code"] == 42


@pytest.mark.parametrize("how", BREAKS[1:])
def test_plain_runc_never_ends_a_job_for_a_broken_tardis(call, tmp_path, node_settings, how):
    State(node_settings.state_dir).add(
        replace(stored.record(tmp_path), container=Container(tmp_path / "root", "tc"))
    )
    options, said = broken(tmp_path, how)
    assert said in refused(tmp_path, "checkpoint", *options, "tc")


@pytest.mark.parametrize("excess", ['"' + "x" * (16 << 20) + '"', "[" * 70 + "]" * 70], ids=["size", "depth"])
def test_a_config_past_a_limit_is_refused_only_if_it_is_enabled(call, tmp_path, excess):
    def write(process):
        (tmp_path / "config.json").write_text(f'{{"x": {excess}, "process": {json.dumps(process)}}}')

    write({"args": ["docker", "run", "-e", "TARDIS_ENABLE=1"], "env": ['A=", "TARDIS_ENABLE=1']})
    assert call("ours/tardis-runc", "create", "tc")["code"] == 42
    write({"env": ['A=]"', "TARDIS_ENABLE=1"]})
    assert "than the limit of" in refused(tmp_path, "create", "tc")


@pytest.mark.parametrize(
    "env",
    [
        ["TARDIS_ENABLE=1", "TARDIS_NETWORK_FS_HOST_PATH=/mnt"],
        ["TARDIS_ENABLE=1", "TARDIS_RESTORE=require"],
        ["TARDIS_ENABLE=1", "TARDIS_STOP_SIGNAL=KILL"],
        ["TARDIS_NETWORKFS_HOST_PATH=/mnt", "TARDIS_ENABLE=ture"],
    ],
)
def test_a_mistaken_variable_fails_the_create(call, tmp_path, env):
    (tmp_path / "config.json").write_text(json.dumps({"process": {"env": env}}))
    assert env[1].partition("=")[0] in refused(tmp_path, "create", "tc")


@pytest.mark.parametrize("is_busy", [False, True])
def test_a_pause_needs_python_only_during_an_operation(call, tmp_path, node_settings, is_busy):
    operation = Operation(OperationKind.CHECKPOINT, Process.current(), step=Step.STORING) if is_busy else None
    container = Container(tmp_path / "root", "tc")
    State(node_settings.state_dir).add(
        replace(stored.record(tmp_path), container=container, operation=operation)
    )
    seen = call("ours/tardis-runc", "pause", "tc")
    assert (seen["code"], "python" in seen) == (42, is_busy)


@pytest.mark.parametrize(("word", "field"), [("start", "skip_start"), ("resume", "ended_by_checkpoint")])
def test_the_front_reads_the_record_as_python_writes_it(tmp_path, node_settings, word, field):
    """Its Python here only says whether the front has answered for it."""
    (python := tmp_path / "tardis-runc-python").write_text(
        f'#!/bin/sh\necho "${{TARDIS_SKIPPED:+skipped}}" >{tmp_path}/new; mv {tmp_path}/new {tmp_path}/said\n'
    )
    python.chmod(0o755)
    shutil.copy("/bin/true", tmp_path / "runc")
    front, state = shutil.copy(FRONT, tmp_path), State(node_settings.state_dir)
    state.add(record := stored.record(tmp_path))
    busy = Operation(OperationKind.CHECKPOINT, Process.current())
    for is_set, operation, said in (False, None, ""), (True, None, "skipped"), (True, busy, ""):
        state.apply(record, replace, operation=operation, **{field: is_set})
        environment = os.environ | {"PATH": f"{tmp_path}:/usr/bin:/bin"}
        subprocess.run([front, "--root", record.container.root, word, "tc"], env=environment, check=True)
        assert wait_until((tmp_path / "said").exists, 30)
        assert (tmp_path / "said").read_text().strip() == said
        (tmp_path / "said").unlink()


def enable(tmp_path, node_settings, **changes):
    record = replace(stored.record(tmp_path), container=Container(tmp_path / "root", "tc"), **changes)
    State(node_settings.state_dir).add(record)
    return record.container


@pytest.mark.parametrize("is_enabled", [False, True])
@pytest.mark.parametrize("variable", ["A=1", "TARDIS_SAVE_EXEC=1"])
def test_an_exec_needs_python_only_if_it_is_to_be_saved(call, tmp_path, node_settings, is_enabled, variable):
    if is_enabled:
        enable(tmp_path, node_settings)
    (tmp_path / "process.json").write_text(json.dumps({"args": ["true"], "env": [variable]}))
    for words in (
        ["-p", "process.json", "tc"],
        ["-e", variable, "tc", "true"],
        ["tc", "env", variable, "true"],
    ):
        seen = call("ours/tardis-runc", "exec", *words)
        assert ("python" in seen, seen["code"]) == (is_enabled and variable != "A=1", 42)


@pytest.mark.parametrize("how", BREAKS[1:])
def test_plain_runc_never_starts_a_command_that_may_have_been_restored(call, tmp_path, node_settings, how):
    options, _ = broken(tmp_path, how)
    (container := enable(tmp_path, node_settings, restored_at=None)).exec_stamp.touch()
    assert call("ours/tardis-runc", "exec", *options, "tc", "true")["code"] == 42

    container.marker.write_text(
        container.marker.read_text().replace('"restored_at": null', '"restored_at": 1')
    )
    command = [tmp_path / "ours/tardis-runc", "--root", container.root, "exec", *options, "tc", "true"]
    environment = os.environ | {"OUT": str(tmp_path), "PATH": f"{tmp_path}/real:/usr/bin:/bin"}
    done = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, capture_output=True)
    assert done.stderr.startswith(b"tardis: ") and done.returncode and not (tmp_path / "argv").exists()
