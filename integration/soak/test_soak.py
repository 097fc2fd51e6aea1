"""A thousand mixed faults on two nodes. The seed fixes what is done, but not how it falls in time."""

import os
import time
from collections import Counter

import pytest

from integration.scenes import STATE
from integration.soak import verdict
from integration.soak.faults import Storm
from integration.soak.fleet import JOBS, Fleet
from integration.testbed.node import wait_for

SEED = int(os.environ.get("SOAK_SEED", "1"))
FAULTS = int(os.environ.get("SOAK_FAULTS", "1000"))
# What a killed call has left in the state directory goes in the agent's hourly housekeeping.
AN_HOUR_PASSES = f"""
    touch -c -d '2 days ago' {STATE}/trash/* {STATE}/undo/* {STATE}/fetched/* {STATE}/fetched/*/*/journal
    /opt/tardis/bin/python -P -m tardis.agent.housekeeping
"""
WHAT_WAITS = """
    ps -eLo pid,tid,ppid,stat,wchan:24,args | grep -v containerd | cut -c1-130
    grep -rlxE 'FROZEN|FREEZING|1' /sys/fs/cgroup --include=freezer.state --include=cgroup.freeze
"""


def running(fleet):
    for member in fleet.members:
        fleet.clear_away(member)
        # `ctr tasks checkpoint` pauses a task, and a fault can cut its resume off. Tardis keeps such a pause.
        for id in (id for id, status in member.tasks().items() if status == "PAUSED" and id in member.paused):
            member.engine.ctr("tasks", "resume", id, check=False)
    return [(member, id) for member in fleet.members for id in member.tasks()]


def all_beat(fleet):
    """Whether each job has one container, which is not frozen. Creates those that are missing."""
    since, containers = time.time(), running(fleet)
    # Each job beats several times in this.
    time.sleep(0.3)
    for job in JOBS.keys() - {id.partition("-")[0] for _, id in containers}:
        fleet.create(job, fleet.members[0])
    beating = [run.job for run in verdict.runs(fleet.beats) if run.last > since]
    return sorted(beating) == sorted(JOBS) and len(containers) == len(JOBS)


def yet_to_happen(storm):
    """A storm without these would prove too little."""
    log = storm.fleet.log()
    undone = {line["job"] for line in log if line["event"] == "restore.writes_undone"}
    wanted = {*Storm.WEIGHTS, "claim.frozen", "claim.expired", "checkpoint.retrying", "default/churn"}
    wanted.add("restore.memory_in")
    return wanted - {*storm.hits, *(line["event"] for line in log), *undone}


@pytest.mark.slow
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("store", ["netfs", "bucket"])
def test_no_job_runs_twice_or_is_lost_quietly_and_nothing_is_left(tmp_path, request, store):
    with Fleet(tmp_path, request.getfixturevalue("bucket") if store == "bucket" else None) as fleet:
        (storm := Storm(fleet, SEED)).run(FAULTS)
        while (unseen := yet_to_happen(storm)) and storm.hits.total() < FAULTS + 500:
            storm.run(storm.hits.total() + 50)
        try:
            wait_for(lambda: all_beat(fleet), "every job to run again", 120)
        except TimeoutError as error:
            error.add_note(
                "\n".join(member.node.sh(WHAT_WAITS, check=False).stdout for member in fleet.members)
            )
            raise
        for member, id in running(fleet):
            member.engine.remove(id)
        log, runs = fleet.log(), verdict.runs(fleet.beats)
        events = Counter(line["event"] for line in log)
        causes = Counter(line["reason"] for line in log if line["event"] == "restore.failed")
        print(f"containers that ran: {len(runs)}", storm.hits, events, f"not restored: {causes}", sep="\n")
        assert verdict.overlaps(runs) == []
        assert verdict.wrong_files(fleet) == []
        assert verdict.unproven_kills(log) == []
        assert verdict.unexplained_fresh_starts(runs, log) == []

        def cleared():
            for job in JOBS:
                fleet.members[0].tardis("rm", job)
            fleet.members[0].tardis("gc")
            for member in fleet.members:
                member.node.run("sh", "-c", AN_HOUR_PASSES)
            return not verdict.leftovers(fleet)

        try:
            wait_for(cleared, "the nodes and the store to be empty", 120)
        finally:
            print("left:", *verdict.leftovers(fleet), sep="\n")
    assert unseen == set()
