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
from tardis.process import wait_until
from tardis.state import Container, State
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
    bug = "import tardis.lifecycle.admit as a; a.admit = lambda *_: 1 / 0\nfrom tardis.wrapper"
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
        **{f"skip_{subcommand}": flag_is_set},
    )
    State(node_settings.state_dir).add(record)
    command = [tmp_path / "ours/tardis-runc", "--root", tmp_path / "root", subcommand, "tc"]
    environment = os.environ | {"OUT": str(tmp_path), "PATH": f"{tmp_path}/real:/usr/bin:/bin"}
    code = subprocess.run(command, env=environment, stdin=subprocess.DEVNULL, check=False).returncode
    assert code == (0 if flag_is_set else 42)
    last = "call.skipped" if flag_is_set else "call.passed"
    assert wait_until(lambda: [line["event"] for line in logged()] == ["call.intercepted", last], 30)
    assert not State(node_settings.state_dir).load(record.container).skip_start
