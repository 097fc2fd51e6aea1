"""list, inspect, verify, rm, recover and gc on made-up checkpoints. The integration tests have real ones."""

import contextlib
import json
import os
import re
import threading
import time
from dataclasses import replace
from pathlib import Path

import pytest

from tardis.admin import edits, inventory, retention
from tardis.agent import housekeeping
from tardis.bundle.job import Job
from tardis.carry.files.plan import LayerMode, Plan, write_plan
from tardis.cli import exits
from tardis.cli.main import main
from tardis.linux.process import Process
from tardis.storage.ebs import orphans
from tardis.store.model import MAX_CRASHES, ClaimPhase, History
from tardis.store.posix import history
from tests.cli_rig import DAY, FACTS, Rig

ELSEWHERE = {"node": "other", "host": "b", "root": "/run/runc", "container": "c1"}
ODD = "[red]a\x1b[2J\n\udcff:smile:/.."
MANUAL = (Path(__file__).parents[2] / "docs/reference/commands.md").read_text()


@pytest.fixture
def rig(tmp_path, monkeypatch):
    return Rig(tmp_path, monkeypatch)


@contextlib.contextmanager
def running_elsewhere(rig, name, clock_error=0):
    claim, done = rig.hold(name, **ELSEWHERE, lease_seconds=5), threading.Event()

    def renew():
        claim.renew()
        backdate(claim, clock_error)

    def keep_renewing():
        while not done.wait(0.2):
            renew()

    renew()
    (thread := threading.Thread(target=keep_renewing)).start()
    try:
        yield claim
    finally:
        done.set()
        thread.join()
    assert not claim.taken_over()


def backdate(claim, seconds):
    os.utime(claim.directory / "beat", (time.time() - seconds,) * 2)


def test_list_gives_each_state(rig):
    assert "No job is stored" in rig.run("list").stdout
    rig.save("saved", age=3 * DAY, size=2048)
    rig.save("aside", aside=True)
    (rig.save("unusable") / "manifest.json").write_text("{")
    rig.save("finished")
    rig.hold("finished").announce(ClaimPhase.FINISHED)
    rig.hold("running", **ELSEWHERE)
    backdate(rig.hold("silent", **ELSEWHERE), 600)
    rig.hold("busy")
    rig.hold("nothing").announce(ClaimPhase.RELEASED)
    states = {job["name"]: job["state"] for job in rig.json("list")}
    assert states.pop("aside") == "set-aside"
    assert states == {name: name for name in ("saved", "unusable", "finished", "running", "silent", "busy")}
    table = rig.run("list").stdout
    assert re.search(r"default/saved +saved +3d +2.0 KiB", table)
    assert re.search(r"default/running .* c1@b ", table)


def test_a_name_must_be_unique(rig):
    for name in ("one/job", "two/job", "two/other", f"moby/{'ab' * 32}"):
        rig.save(name)
    rig.save("two/other", base=rig.root / "second")
    assert "one/job" in rig.run("rm", "job", code=exits.AMBIGUOUS).stderr
    assert "--store" in rig.run("rm", "other", code=exits.AMBIGUOUS).stderr
    assert "Did you mean one/job?" in rig.run("rm", "two/job", "one/jb", code=exits.NOT_FOUND).stderr
    assert len(rig.json("list")) == 5
    rig.run("rm", "one/job", "ab" * 6)
    rig.run("rm", "other", "--store", f"{rig.root}/second/")
    assert [job["job"] for job in rig.json("list")] == ["two/job", "two/other"]


def test_odd_names_stay_text_and_can_be_typed_as_shown(rig):
    rig.save(f"default/{ODD}", age=DAY, processes=(ODD,), node=ODD)
    shown = r"default/[red]a\x1b[2J\n\xff:smile:/.."
    for words in (["list"], ["inspect", shown], ["verify", ODD], ["gc", "--max-size=1b", "--dry-run"]):
        said = rig.run(*words).stdout
        assert shown in said and "\x1b" not in said
    rig.run("rm", rig.json("list")[0]["job"])
    assert rig.contents() == {}


def test_a_store_that_cannot_be_read_is_named_and_stops_changes_only(rig):
    rig.save("job")
    rig.save("lost", base=rig.root / "second")
    (rig.root / "second").rename(rig.root / "moved")
    (rig.root / "second").symlink_to("second")
    listed = rig.run("list", code=exits.STORE_FAILED)
    assert "default/job" in listed.stdout and f"{rig.root}/second" in listed.stderr
    rig.run("inspect", "job")
    rig.run("rm", "job", code=exits.STORE_FAILED)
    rig.run("rm", "job", "--store", rig.base)


def test_a_mistake_in_the_settings_stops_changes_only(rig):
    rig.save("job")
    rig.configure(gc_max_sise="1G")
    assert "did you mean gc_max_size" in rig.run("list").stderr
    rig.run("rm", "job", code=exits.FAILED)
    assert rig.contents() == {"job": ["gen-1"]}


def test_inspect_and_verify_find_one_wrong_byte(rig):
    pages = rig.save("job") / "pages-1.img"
    rig.save("good")
    assert rig.json("inspect", "job")["restorable"]
    pages.write_bytes(bytes([pages.read_bytes()[0] ^ 1]) + pages.read_bytes()[1:])
    assert rig.json("inspect", "job", "--quick")["restorable"]
    assert [o["reason"] for o in rig.json("inspect", "job", code=exits.UNUSABLE)["obstacles"]] == ["damaged"]
    results = rig.json("verify", "--all", code=exits.UNUSABLE)
    assert {each["job"]: each["whole"] for each in results} == {"default/good": True, "default/job": False}


def test_inspect_knows_another_cpu(rig):
    rig.save("job", ran_on=replace(FACTS, cpu_features=("avx9000",)))
    assert "avx9000" in rig.run("inspect", "job", code=exits.UNUSABLE).stdout.splitlines()[-1]


def test_rm_takes_just_what_is_asked_and_leaves_no_trace(rig):
    rig.save("job", aside=True)
    rig.save("job", aside=True)
    rig.save("job")
    saved = rig.wind_back("job").name
    rig.run("rm", "job", "--only", "../job", code=exits.NOT_FOUND)
    rig.run("rm", "job", "--only", "gen-1")
    assert rig.contents() == {"job": ["gen-3", "gen-2", saved]}
    rig.run("rm", "job", "--aside")
    assert rig.contents() == {"job": ["gen-3"]}
    history.write(claim := rig.hold("job"), History("a", 1))
    claim.announce(ClaimPhase.RELEASED)
    rig.run("rm", "job")
    assert list(rig.base.rglob("*")) == [rig.base / "default", rig.base / "default/.jobs"]
    assert [line["reason"] for line in rig.log("checkpoint.removed")] == ["removed"]


def test_a_running_job_keeps_its_current_checkpoint(rig):
    rig.save("job", aside=True)
    rig.save("job")
    with running_elsewhere(rig, "job"):
        for command in ("rm", "recover"):
            assert "container c1 on b" in rig.run(command, "job", code=exits.HELD).stderr
        assert rig.contents() == {"job": ["gen-2", "gen-1"]}
        rig.run("rm", "job", "--aside")
        assert rig.contents() == {"job": ["gen-2"]}


def test_recover_swaps_and_refuses_a_damaged_one(rig):
    rig.save("job", aside=True, age=10)
    (rig.save("job", aside=True, age=5) / "pages-1.img").unlink()
    rig.save("job")
    rig.run("recover", "job", code=exits.UNUSABLE)
    assert rig.json("recover", "job", "gen-1")["set_aside"] == ["gen-3"]
    assert rig.contents() == {"job": ["gen-1", "gen-3", "gen-2"]}
    assert rig.json("recover", "job")["recovered"] == "gen-3"


def test_recover_only_resets_the_count_if_that_is_what_holds_the_job_back(rig):
    rig.save("job", aside=True)
    rig.save("job")
    history.write(claim := rig.hold("job"), History("a", MAX_CRASHES))
    claim.announce(ClaimPhase.RELEASED)
    rig.run("inspect", "job", code=exits.UNUSABLE)
    assert rig.json("recover", "job")["recovered"] is None
    assert rig.json("inspect", "job")["checkpoint"]["name"] == "gen-2"


def test_a_command_does_not_bring_a_finished_job_back(rig):
    rig.save("job", aside=True)
    rig.save("job")
    rig.hold("job").announce(ClaimPhase.FINISHED)
    rig.run("rm", "job", "--only", "gen-1")
    assert rig.contents() == {}


def test_gc_by_age(rig):
    rig.save("old", age=9 * DAY)
    rig.save("new", age=9 * DAY, aside=True)
    rig.save("new", age=DAY)
    rig.wind_back("new", age=9 * DAY)
    later = rig.save("later", age=9 * DAY) / "manifest.json"
    later.write_text('{"version": 99}')
    os.utime(later.parent, (0, 0))
    before = rig.contents()
    assert "No limit is set" in rig.run("gc").stdout
    assert "above zero" in rig.run("gc", "--max-age", "0", code=2).stderr
    planned = rig.json("gc", "--max-age", "7d", "--dry-run")["removed"]
    assert rig.contents() == before
    assert rig.json("gc", "--max-age", "7d")["removed"] == planned
    assert rig.contents() == {"later": ["gen-1"], "new": ["gen-2"]}
    assert not list(rig.base.rglob(".trash-*"))


def test_gc_counts_age_from_a_recovery(rig):
    rig.save("job", age=9 * DAY, aside=True)
    rig.run("recover", "job")
    assert rig.json("gc", "--max-age", "7d")["removed"] == []


def test_gc_by_size_takes_set_aside_ones_first_then_the_oldest_and_stops(rig):
    for name, age in (("b", 2 * DAY), ("a", 3 * DAY), ("c", DAY)):
        rig.save(name, age=age)
    rig.save("c", aside=True)
    rig.save("d", age=9 * DAY, base=rig.root / "second")
    rig.configure(gc_max_size="2500b")
    removed = [(each["job"], each["name"], each["reason"]) for each in rig.json("gc")["removed"]]
    assert removed == [("default/c", "gen-2", "over_size"), ("default/a", "gen-1", "over_size")]


@pytest.mark.parametrize("clock_error", [0, DAY], ids=["clocks agree", "its clock is a day behind"])
def test_gc_never_takes_a_running_jobs_only_checkpoint(rig, clock_error):
    for name, aside in (("current", False), ("aside", True)):
        rig.save(name, age=9 * DAY, aside=True)
        rig.save(name, age=8 * DAY, aside=aside)
    with running_elsewhere(rig, "current", clock_error), running_elsewhere(rig, "aside", clock_error):
        assert "stays above the limit" in rig.run("gc", "--max-age=1d", "--max-size=1b").stderr
    assert rig.contents() == {"aside": ["gen-2"], "current": ["gen-2"]}


def test_gc_gives_a_silent_node_an_hour(rig):
    for name, silence in (("frozen", 600), ("dead", 2 * retention.ABANDONED_AFTER)):
        rig.save(name, age=9 * DAY)
        backdate(rig.hold(name, **ELSEWHERE), silence)
    claim = rig.hold("cut-off", **ELSEWHERE)
    claim.store.begin(claim.staging)
    backdate(claim, 2 * DAY)
    rig.run("gc", "--max-age=1d")
    assert sorted(os.listdir(rig.base / "default/.jobs")) == ["dead", "frozen"]
    assert rig.contents() == {"frozen": ["gen-1"]}


def test_gc_leaves_what_has_changed_since_its_plan(rig):
    rig.save("renewed", age=9 * DAY)
    rig.save("started", age=9 * DAY)
    planned = retention.plan(inventory.take(rig.settings).jobs, DAY, None, time.time())
    assert len(planned) == 2
    rig.run("rm", "renewed")
    rig.save("renewed")
    with running_elsewhere(rig, "started"):
        assert list(retention.carry_out(planned, rig.settings)) == []
    assert rig.contents() == {"renewed": ["gen-1"], "started": ["gen-1"]}


def test_gc_deletes_volumes_only_by_its_flag(rig, monkeypatch):
    ages = {"vol-old": 40 * DAY, "vol-new": DAY}
    found = [orphans.Orphan(id, Job("a", "b"), 1 << 30, time.time() - ages[id], "why") for id in ages]
    deleted = []
    monkeypatch.setattr(orphans, "find", lambda _: found)
    monkeypatch.setattr(orphans, "remove", lambda orphan, _: deleted.append(orphan.volume_id))
    assert re.search("vol-old +a/b +40d +1.0 GiB +kept", rig.run("gc", "--max-age=1s").stdout)
    assert "would be deleted" in rig.run("gc", "--remove-ebs-older-than=30d", "--dry-run").stdout
    assert deleted == []
    assert [v["removed"] for v in rig.json("gc", "--remove-ebs-older-than=30d")["volumes"]] == [True, False]
    assert deleted == ["vol-old"]


def test_housekeeping_clears_the_state_directory_of_what_nothing_needs(rig):
    state, dead = rig.settings.state_dir, Process(1, 1, "another boot")
    for name, age in {"trash/old": DAY, "trash/new": 0, "failures/old": 8 * DAY, "failures/new": DAY}.items():
        (state / name).mkdir(parents=True)
        os.utime(state / name, (time.time() - age,) * 2)
    for name, upper in {"layer-lives": rig.root, "layer-gone": rig.root / "gone"}.items():
        plan = Plan(rig.root, rig.root, dead, LayerMode.MERGE, upper, None, None, {})
        write_plan(state / "undo" / name, plan)
    for name in ("undo/no-plan", "undo/later-version", "images"):
        (state / name).mkdir()
    (state / "undo/later-version/plan.json").write_text('{"version": 99}')
    (state / "images/x.json").write_text(json.dumps({"layer": str(rig.root / "gone"), "stamp": []}))
    housekeeping.keep_house(rig.settings)
    left = {str(path.relative_to(state)) for path in state.glob("*/*")}
    assert left == {"trash/new", "failures/new", "undo/layer-lives", "undo/later-version"}


def test_completion(rig):
    rig.save("job")
    rig.save("j;reboot")
    variables = {"_TARDIS_COMPLETE": "bash_complete", "COMP_WORDS": "tardis rm j", "COMP_CWORD": "2"}
    assert rig.start(env=os.environ | variables, stdout=-1, text=True).communicate()[0] == "plain,job\n"


def test_the_manual_has_every_command_option_and_exit_code():
    for name in main.list_commands(None):
        assert f"`tardis {name}" in MANUAL
        if name not in ("doctor", "install", "uninstall"):
            options = [word for each in main.get_command(None, name).params for word in each.opts]
            assert [word for word in options if word.startswith("--") and word not in MANUAL] == []
    codes = {value for name, value in vars(exits).items() if name.isupper() and isinstance(value, int)}
    assert set(map(int, re.findall(r"^\| (\d) \|", MANUAL, re.M))) == codes | {0, 2}


def test_gc_frees_each_job_before_it_turns_to_the_next(rig):
    for name in "abc":
        rig.save(name, age=2 * DAY)
    planned = retention.plan(inventory.take(rig.settings).jobs, DAY, None, time.time())
    left = [len(list(rig.base.rglob("pages-1.img"))) for _ in retention.carry_out(planned, rig.settings)]
    assert left == [2, 1, 0]


def test_a_typo_in_a_harmless_key_stops_nothing(rig):
    rig.save("job")
    rig.configure(log_levl="debug")
    assert "did you mean log_level" in rig.run("rm", "job").stderr
    assert rig.contents() == {}


def test_gc_by_size_spares_a_job_that_may_be_moving(rig):
    rig.save("old", age=DAY)
    rig.save("just-saved", age=1)
    rig.save("just-stopped", age=DAY)
    rig.hold("just-stopped", **ELSEWHERE).announce(ClaimPhase.RELEASED)
    rig.save("just-saved", aside=True)
    assert "stays above the limit" in rig.run("gc", "--max-size=1500b").stderr
    assert rig.contents() == {name: ["gen-1"] for name in ("old", "just-saved", "just-stopped")}
    rig.run("gc", "--max-size=2500b")
    assert sorted(rig.contents()) == ["just-saved", "just-stopped"]


def test_gc_leaves_a_trace_of_a_current_checkpoint_for_a_month_or_until_rm(rig, monkeypatch):
    for name in "ab":
        rig.save(name, age=9 * DAY)
        rig.save(name, age=8 * DAY, aside=True)
    rig.run("gc", "--max-age=1d")
    trace = history.read(rig.store("a")).removed
    assert trace.reason == "expired" and rig.contents() == {}
    assert trace.message in rig.run("verify", "a", code=exits.NOT_FOUND).stderr
    rig.run("rm", "a")
    monkeypatch.setattr(retention, "_TIDY_AFTER", 0)
    rig.run("gc")
    assert os.listdir(rig.base / "default/.jobs") == ["b"]
    monkeypatch.setattr(edits, "TRACE_FOR", 0)
    rig.run("gc")
    assert os.listdir(rig.base / "default/.jobs") == []
