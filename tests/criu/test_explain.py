"""CRIU's log becomes one sentence."""

import os

import pytest

from tardis.criu import explain

PROBES = """\
(00.003078) Error (criu/kerndat.c:1): io_uring is not available
(00.003078) Error (criu/util.c:1534): rlimit: Can't setup RLIMIT_NOFILE for self: Operation not permitted
(00.010000) Dumping processes (pid: 7 comm: job)
"""
DEVICE = "Can't dump file 3 of that type [20666] (chr 195:0)"


@pytest.fixture
def failure(tmp_path):
    def failure(*errors, held=None):
        lines = [f"(00.020000) Error (criu/some.c:1): {error}\n" for error in errors]
        (tmp_path / "dump.log").write_bytes(os.fsencode(PROBES + "".join(lines)))
        return explain.failure(tmp_path / "dump.log", held)

    return failure


@pytest.mark.parametrize(
    ("error", "words", "reason"),
    [
        ("Can't write img file: No space left on device", "the disk is full", "disk_full"),
        ("Can't get rlimit 0: Operation not permitted", "CAP_SYS_RESOURCE", "unsupported"),
        ("Unknown shit 600 (anon_inode:[io_uring])", "uses io_uring", "unsupported"),
        ("Can't dump file 3 of that type [600] (anon anon_inode:[perf_event])", "perf_event,", "unsupported"),
        ("fsnotify: \tCan't dump that handle", "inotify", "unsupported"),
        (DEVICE, "the device 195:0 open", "unsupported"),
        ("Can't handle non-regular mapping on 7's map 7f00", "memory of a device", "unsupported"),
        ("Can't dump nested pid namespace for 9", "nested pid namespace", "unsupported"),
        ("\trecv failed (12, want 10): Success", "another try", "connection_busy"),
        ("File a/{0} has bad size 3 (expect 5)", "/a/{0} changed", "file_changed"),
        (
            "Can't open file nvidia/io_uring.py on restore: No such file or directory",
            "is gone",
            "file_changed",
        ),
        ("Can't bind inet socket (id 9): Cannot assign requested address", "0.0.0.0", "address_changed"),
        ("Something new \udcff", "CRIU said: Something new", "criu_failed"),
    ],
)
def test_each_cause_is_named(failure, error, words, reason):
    sentence, found = failure(error, "Dumping FAILED.")
    assert words in sentence and found == reason


@pytest.mark.parametrize(
    ("error", "held", "words"),
    [
        ("send_fds failed (-22)", {"anon_inode:[io_uring]": 0}, "uses io_uring"),
        (DEVICE, {"/dev/null": os.makedev(1, 3), "/dev/thing": os.makedev(195, 0)}, "device /dev/thing open"),
        (DEVICE, {"/dev/nvidia0": os.makedev(195, 0)}, "a GPU (/dev/nvidia0)"),
        (
            "Can't handle non-regular mapping",
            {"/dev/dri/card0": os.makedev(226, 0)},
            "a GPU (/dev/dri/card0)",
        ),
        ("Something else", {"/dev/nvidia0": os.makedev(195, 0)}, "CRIU said"),
        ("No space left on device", {"anon_inode:[io_uring]": 0}, "the disk is full"),
    ],
)
def test_descriptors_supply_what_the_log_lacks(failure, error, held, words):
    assert words in failure(error, held=held)[0]


def test_the_errors_of_crius_probes_are_no_cause(failure):
    assert failure() is None


def test_a_missing_log_names_nothing(tmp_path):
    assert explain.failure(tmp_path / "none") is None
    assert explain.last_error(tmp_path / "none") == ""


@pytest.mark.parametrize("line", ['time="t" level=error msg="%s"', '{"level":"error","msg":"%s","time":"t"}'])
def test_runcs_last_error_in_either_format(tmp_path, line):
    (tmp_path / "log").write_text("\n".join([line % "first", line % r"a \"hook\" failed", "level=info"]))
    assert explain.last_error(tmp_path / "log") == 'a "hook" failed'
