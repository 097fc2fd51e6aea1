"""runc's grammar, and the rewrites."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tardis.runc import argv


@pytest.mark.parametrize(
    ("line", "subcommand", "namespace", "id", "bundle"),
    [
        (
            "--root /runc/default --log /l --log-format json create --bundle /b --pid-file /p tc",
            "create",
            "default",
            "tc",
            "/b",
        ),
        ("--root /run/containerd/runc/default start tc", "start", "default", "tc", None),
        ("--root=/r/k8s.io/ --systemd-cgroup create tc -b /b", "create", "k8s.io", "tc", "/b"),
        ("-root /r/x -debug run -d -bundle=/b create", "run", "x", "create", "/b"),
        ("--log create delete --force start", "delete", "runc", "start", None),
        ("kill --all tc 9", "kill", "runc", "tc", None),
        ("create -b /first -b /last -- -odd", "create", "runc", "-odd", "/last"),
        ("checkpoint --leave-running=false tc", "checkpoint", "runc", "tc", None),
    ],
)
def test_parse(line, subcommand, namespace, id, bundle):
    call = argv.parse(line.split())
    assert (call.subcommand, call.namespace, call.id) == (subcommand, namespace, id)
    assert call.bundle == (Path(bundle) if bundle else Path.cwd())
    assert not call.flag("leave-running")


@pytest.mark.parametrize(
    "line", ["", "--version", "state tc", "exec tc create", "ps tc -ef", "create --help", "list"]
)
def test_calls_that_are_not_ours(line):
    with pytest.raises(argv.NotHandledError) as caught:
        argv.parse(line.split())
    assert not isinstance(caught.value, argv.UnparsableError)


@pytest.mark.parametrize(
    "line", ["create", "create a b", "create --new tc", "--root", "start ..", "start a/b", "--new start tc"]
)
def test_calls_that_cannot_be_parsed(line):
    with pytest.raises(argv.UnparsableError):
        argv.parse(line.split())


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (
            "--root /r create --bundle /b --pid-file /p tc",
            "--root /r restore --detach --image-path /i --work-path /w --bundle /b --pid-file /p tc",
        ),
        (
            "run --detach --no-new-keyring --preserve-fds 2 -b /b tc",
            "restore --detach --image-path /i --work-path /w -b /b tc",
        ),
        ("run --keep tc", "restore --image-path /i --work-path /w tc"),
        (
            "restore -d --image-path /empty --no-subreaper tc",
            "restore --detach --image-path /i --work-path /w --no-subreaper tc",
        ),
    ],
)
def test_as_restore(before, after):
    assert argv.as_restore(argv.parse(before.split()), Path("/i"), Path("/w")).argv == after.split()


@pytest.mark.parametrize(
    "before",
    [
        "checkpoint --image-path /x --work-path /y --file-locks --leave-running tc",
        "checkpoint tc --work-path=/y -leave-running=true --file-locks",
    ],
)
def test_redirected(before):
    after = argv.redirected(argv.parse(before.split()), Path("/i"), leave_running=False)
    assert after.argv == ["checkpoint", "--image-path", "/i", "--file-locks", "tc"]


def test_the_log_never_gets_what_follows_exec():
    assert argv.for_log(["--root", "/r", "exec", "--env", "KEY=secret", "tc"]) == [
        "--root",
        "/r",
        "exec",
        "...",
    ]


WORDS = [
    "create",
    "kill",
    "--root",
    "--root=/r",
    "-b",
    "--bundle=/b",
    "--all",
    "--",
    "-",
    "tc",
    "9",
    "-d",
    "",
]


@given(st.lists(st.sampled_from(WORDS), max_size=7))
def test_what_parses_means_the_same_when_it_is_written_out(words):
    try:
        call = argv.parse(words)
    except argv.NotHandledError:
        return
    if not any(word.startswith("-") for word in call.operands):
        assert argv.parse(call.argv) == call
