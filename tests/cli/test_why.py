"""`tardis why`, on logs that are written here."""

import gzip
import itertools
import json

import pytest
import zstandard

from tardis.admin.remedies import REMEDIES
from tardis.cli import exits
from tests.cli_rig import Rig

_ticks = itertools.count()


@pytest.fixture
def rig(tmp_path, monkeypatch):
    return Rig(tmp_path, monkeypatch)


def line(event, message="", **fields):
    level = "ERROR" if fields.get("reason") and event != "checkpoint.removed" else "INFO"
    subject = {"namespace": "default", "container": "c", "job": "default/job"}
    return {"level": level, "event": event, "message": message, **subject, **fields}


def text(*calls):
    """Each call is a line, or a list of lines that share an id."""
    return b"".join(
        json.dumps(
            {
                "time": f"2026-03-02T03:00:00.{next(_ticks):06d}Z",
                "call_id": str(number),
                **{key: value for key, value in each.items() if value is not None},
            }
        ).encode()
        + b"\n"
        for call, number in zip(calls, _ticks, strict=False)
        for each in (call if isinstance(call, list) else [call])
    )


FRESH = line("job.fresh_start", path="/store")
SAVED = line("checkpoint.succeeded", path="/store/default/job")
RESTORED = line("restore.succeeded")
NOT_SAVED = line("checkpoint.failed", "no checkpoint was taken: io_uring", reason="unsupported")
LOST = [line("restore.failed", "the job starts afresh: the user differs", reason="mismatch"), FRESH]
EXPIRED = line("checkpoint.removed", reason="expired", container=None, namespace=None)
TYPO = line("variable.invalid", "TARDIS_ENABLED is not a Tardis variable", reason="bad_variable")
FROZEN = line("claim.frozen", reason="storage_stalled")

STORIES = {
    "a first start": ([FRESH], ["first_start"]),
    "never asked": ([FRESH, FRESH], ["never_saved"]),
    "carried on": ([FRESH, SAVED, RESTORED], [None]),
    "a failed restore": ([FRESH, SAVED, LOST, SAVED], ["mismatch"]),
    "a loss, and all well since": ([SAVED, LOST, SAVED, RESTORED], ["mismatch", None]),
    "a loss, and afresh again": ([SAVED, LOST, FRESH], ["mismatch", "mismatch"]),
    "every checkpoint failed": ([FRESH, NOT_SAVED, FRESH], ["unsupported"]),
    "a checkpoint fails now": ([RESTORED, NOT_SAVED], [None, "unsupported"]),
    "a later checkpoint worked": ([RESTORED, NOT_SAVED, SAVED], [None]),
    "finished": ([FRESH, line("container.retired", "the job finished"), FRESH], ["finished"]),
    "expired": ([FRESH, SAVED, EXPIRED, FRESH], ["expired"]),
    "expired, and not started yet": ([RESTORED, EXPIRED], [None, "expired"]),
    "another store": ([SAVED, FRESH | {"path": "/sto"}], ["other_store"]),
    "reset by its owner": ([SAVED, line("checkpoint.set_aside", reason="superseded"), FRESH], ["superseded"]),
    "vanished": ([SAVED, FRESH], ["checkpoint_gone"]),
    "refused": ([line("create.refused", "not created: held", reason="claim_held")], ["claim_held"]),
    "plain runc, before the job was known": (
        [SAVED, line("call.fallback", "plain runc create runs: x", reason="bad_config", job=None)],
        ["bad_config"],
    ),
    "never enabled": ([TYPO], ["bad_variable"]),
    "a variable was ignored": ([[TYPO, FRESH]], ["first_start", "bad_variable"]),
    "frozen": ([RESTORED, FROZEN], [None, "storage_stalled"]),
    "thawed": ([RESTORED, FROZEN, line("claim.thawed")], [None]),
    "frozen behind an error that was mended": (
        [RESTORED, NOT_SAVED, FROZEN, line("claim.thawed")],
        [None, "unsupported"],
    ),
    "another job's trouble": ([RESTORED, NOT_SAVED | {"job": "default/job2"}], [None]),
}


@pytest.mark.parametrize("story", STORIES)
def test_a_story_ends_in_its_cause_and_remedy(rig, story):
    calls, reasons = STORIES[story]
    rig.settings.log_file.write_bytes(text(*calls))
    assert [finding["reason"] for finding in rig.json("why", "job")["findings"]] == reasons
    if reasons[-1]:
        remedy = REMEDIES[reasons[-1]].replace(" JOB", " default/job")
        assert rig.run("why", "job").stdout.splitlines()[-1] == f"Remedy:  {remedy}"


def test_rotated_compressed_and_damaged_parts_are_read_in_order(rig):
    parts = {
        "tardis.log-20260301.zst": zstandard.compress(text(FRESH)),
        "tardis.log.10.gz": gzip.compress(text(SAVED)),
        "tardis.log.3.gz": gzip.compress(bytes(9000))[:-12],
        "tardis.log.2.gz": gzip.compress(text(RESTORED)),
        "tardis.log.1": b'\xff job\n["job"]\n{"job": "default/job"}\n' + text(SAVED)[:60] + text(SAVED),
        "tardis.log": text(LOST),
        "tardis.log.other": text(RESTORED),
    }
    for name, content in parts.items():
        (rig.root / name).write_bytes(content)
    said = rig.run("why", "job", "--json")
    events = [each["event"] for each in json.loads(said.stdout)["story"]]
    assert events == [each["event"] for each in (FRESH, SAVED, RESTORED, SAVED, *LOST)]
    assert said.stderr.count("tardis.log.3.gz cannot be read") == 1


def test_the_logs_of_two_nodes_are_joined(rig):
    (rig.root / "a.log").write_bytes(text(FRESH, SAVED))
    (rig.root / "b.log").write_bytes(text(FRESH | {"path": "/local"}))
    told = rig.json("why", "job", "--log", rig.root / "b.log", "--log", rig.root / "a.log")
    assert [finding["reason"] for finding in told["findings"]] == ["other_store"]


def test_names(rig):
    pod = {
        "job": "k8s.io/ml_train_main",
        "container": "ab" * 32,
        "pod_namespace": "ml",
        "pod_name": "train-x",
    }
    odd = FRESH | {"job": "default/[b]\x1b\\xff'", "container": "odd", "message": "\x1b[2J"}
    rig.settings.log_file.write_bytes(text(FRESH | pod, FRESH, FRESH | {"job": "moby/job"}, odd))
    for name in ("train-x", "ml/train-x", "ab" * 6, "ml_train_main"):
        assert rig.json("why", name)["job"] == pod["job"]
    rig.run("why", "job", code=exits.AMBIGUOUS)
    for name in ("jo", "", "/"):
        rig.run("why", name, code=exits.NOT_FOUND)
    for name in ("[b]\x1b\udcff'", r"default/[b]\x1b\xff'"):
        assert r"\x1b[2J" in rig.run("why", name).stdout


def test_a_pod_of_a_job_is_found_though_its_first_line_has_another_name(rig):
    pod = {"namespace": "k8s.io", "container": "ab", "pod_namespace": "ml", "pod_name": "train-x"}
    first, then = "k8s.io/ml_train-x_main", "k8s.io/ml_train.1.0_main"
    rig.settings.log_file.write_bytes(text(FRESH | pod | {"job": first}, FRESH | pod | {"job": then}))
    assert rig.json("why", "ml/train-x")["job"] == then


def test_a_long_story_is_kept_short(rig):
    rig.settings.log_file.write_bytes(text(*[RESTORED, SAVED] * 50, *[SAVED] * 500))
    said = rig.run("why", "job").stdout
    assert len(said.splitlines()) < 35 and "and 500 more since" in said
    assert len(rig.run("why", "job", "--all").stdout.splitlines()) > 600


def test_a_huge_story_keeps_its_rare_lines_and_none_of_a_job_with_a_longer_name(rig):
    other = SAVED | {"job": "default/job-1", "container": "job-1"}
    rig.settings.log_file.write_bytes(text(*LOST, *[SAVED, other] * 1500))
    said = rig.run("why", "job", "--json")
    told = json.loads(said.stdout)
    assert len(told["story"]) == len(LOST) + 1000 and "500 lines are older" in said.stderr
    assert told["findings"][0]["reason"] == LOST[0]["reason"]
