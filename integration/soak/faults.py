"""What is asked of the fleet, and what is done to it meanwhile. A fault returns whether it hit anything."""

import contextlib
import errno
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from integration.scenes import STATE, full_disk
from integration.soak.fleet import JOBS, LEASE, Fleet, Member
from integration.testbed.bucket import ENV_FILE
from integration.testbed.cache import TestbedError
from integration.testbed.node import CommandError, wait_for

# What a command may meet on a node that is dying, or whose engine is.
COLLATERAL = CommandError, TestbedError, OSError, ValueError
# On a busy machine, faults at a fixed rate would let no restore finish, and so would test none.
FAULTS_PER_RESTORE = 20


class Storm:
    def __init__(self, fleet: Fleet, seed: int) -> None:
        self.fleet, self.random, self.hits = fleet, random.Random(seed), Counter()
        self._seed, self._over = seed, threading.Event()
        # A lasting fault keeps the same one, and the node's death, away from its node.
        self._lasting = {
            (member, kind): threading.Lock() for member in fleet.members for kind in self.WEIGHTS
        }

    def run(self, count: int) -> None:
        """Until `count` faults in all have hit."""
        self._over.clear()
        with ThreadPoolExecutor(len(JOBS) + 12) as pool:
            running = [pool.submit(self._orchestrate, job) for job in JOBS]
            try:
                while self.hits.total() < count:
                    wait_for(self._keeps_up, "a job to be restored in a lull", 180)
                    [kind] = self.random.choices(list(self.WEIGHTS), list(self.WEIGHTS.values()))
                    member, dice = self.random.choice(self.fleet.members), random.Random(self.random.random())
                    running.append(pool.submit(self._strike, kind, member, dice))
                    time.sleep(self.random.uniform(0.2, 1.1))
                    for each in [each for each in running if each.done()]:
                        running.remove(each)
                        each.result()
            finally:
                self._over.set()
        for each in running:
            each.result()

    def _keeps_up(self) -> bool:
        return self.fleet.restores() >= self.hits.total() // FAULTS_PER_RESTORE

    def _orchestrate(self, job: str) -> None:
        """Keeps the job running, moves it, and now and then asks for a second copy."""
        dice = random.Random(f"{self._seed} {job} {self.hits.total()}")
        while not self._over.wait(dice.uniform(0.2, 2)):
            here, there = dice.sample(self.fleet.members, 2)
            choice = dice.random()
            with _collateral():
                if not (ours := self._containers_of(job, here)) and (ours := self._containers_of(job, there)):
                    here, there = there, here
                if ours and choice < 0.5:
                    stop = ("tardis", "checkpoint") if job == "timer" else ("ctr", "tasks", "kill")
                    here.node.spawn(*stop, ours[0])
                    self.fleet.create(job, there)
                elif ours and choice < 0.7:
                    here.node.run("tardis", "checkpoint", "--leave-running", ours[0], check=False)
                elif ours and choice < 0.8:
                    words = "tasks", "checkpoint", "--image-path=/run/unused", ours[0]
                    if here.engine.ctr(*words, check=False).returncode:
                        here.paused.add(ours[0])
                elif not ours or choice < 0.9:
                    self.fleet.create(job, there)

    def _containers_of(self, job: str, member: Member) -> list[str]:
        return [id for id in self.fleet.clear_away(member) if id.startswith(f"{job}-")]

    def _strike(self, kind: str, member: Member, dice: random.Random) -> None:
        group = "store_cut" if kind.startswith("store_") else kind
        kinds = list(self.WEIGHTS) if kind == "node_death" else [group]
        with contextlib.ExitStack() as stack:
            for lock in (self._lasting[member, each] for each in kinds):
                if not lock.acquire(timeout=30 if kind == "node_death" else 0):
                    return
                stack.callback(lock.release)
            with _collateral():
                if not self._over.is_set() and getattr(self, kind)(member, dice):
                    self.hits[kind] += 1

    def container_kill(self, member, dice):
        pids = [
            record["init"]["pid"] for record in member.records() if record["init"] and not record["exited_at"]
        ]
        return pids and not member.node.run("kill", "-9", dice.choice(pids), check=False).returncode

    def wrapper_kill(self, member, dice):
        """Also its workers and hooks, and the agent's tasks. Waits a little for one to be there."""
        pattern = r"^[^ ]*python[^ ]* .*(bin/tardis-|-m tardis\.[a-z._]*task )"
        for _ in range(20):
            if pids := member.node.run("pgrep", "-f", pattern, check=False).stdout.split():
                time.sleep(dice.uniform(0, 0.4))
                return not member.node.run("kill", "-9", dice.choice(pids), check=False).returncode
            time.sleep(0.1)

    def agent_kill(self, member, dice):
        def starts():
            return member.node.log(event="agent.started")

        if before := starts():
            member.node.run("kill", "-9", before[-1]["pid"])
            wait_for(lambda: len(starts()) > len(before), "the keeper to start another agent")
            # Nothing can freeze a container while its node has no agent, so those times are kept apart.
            time.sleep(LEASE / 2)
        return before

    def engine_kill(self, member, dice):
        member.engine.kill()
        time.sleep(dice.uniform(0, 1))
        return member.engine.start()

    def node_death(self, member, dice):
        member.die()
        return True

    def store_cut(self, member, dice):
        member.mount.cut_off()
        time.sleep(dice.choice([0.3, 0.5, 1, 1, 2, 2, LEASE * 0.75, LEASE * 1.75]))
        member.mount.reconnect()
        return True

    def store_full(self, member, dice, number=errno.ENOSPC):
        member.mount.fail_with(number)
        time.sleep(dice.uniform(0.2, 1.5))
        member.mount.fail_with(None)
        return True

    def store_read_only(self, member, dice):
        return self.store_full(member, dice, errno.EROFS)

    def store_blind(self, member, dice):
        """It says of everything that it is not there. Meanwhile gc is asked to believe that."""
        member.mount.fail_with(errno.ENOENT)
        try:
            collecting = member.node.spawn(*member.command("gc"))
            time.sleep(dice.choice([0.3, 1, 2, LEASE * 0.75]))
        finally:
            member.mount.fail_with(None)
        collecting.wait()
        assert "Traceback" not in collecting.output(), collecting.output()
        return True

    def store_env_slip(self, member, dice):
        """Only a bucket minds."""
        if not (path := member.node.path(ENV_FILE)).exists():
            return True
        member.node.write(ENV_FILE, (good := path.read_text()) + "AWS_REGOIN=us-east-1\n", 0o600)
        time.sleep(dice.choice([1, LEASE * 0.75]))
        member.node.write(ENV_FILE, good, 0o600)
        return True

    def state_full(self, member, dice):
        with full_disk(member.node, STATE):
            time.sleep(dice.uniform(0.2, 1.5))
        return True

    def gc(self, member, dice):
        return _ended_cleanly(
            member.tardis("gc", dice.choice(["--max-age=1h", "--max-age=40s", "--max-size=30M"]))
        )

    def rm(self, member, dice):
        return _ended_cleanly(
            member.tardis("rm", dice.choice(list(JOBS)), *["--aside"] * (dice.random() < 0.7))
        )

    def export(self, member, dice):
        done = member.tardis("export", "--force", dice.choice(list(JOBS)), "/tmp/exported")
        assert "damaged" not in done.stderr, done.stderr
        return _ended_cleanly(done)

    WEIGHTS = {  # noqa: RUF012
        "container_kill": 8,
        "wrapper_kill": 30,
        "agent_kill": 6,
        "engine_kill": 3,
        "node_death": 1.2,
        "store_cut": 8,
        "store_full": 6,
        "store_read_only": 6,
        "store_blind": 8,
        "store_env_slip": 4,
        "state_full": 8,
        "gc": 6,
        "rm": 6,
        "export": 6,
    }


@contextlib.contextmanager
def _collateral():
    """A command that hangs is never excused."""
    try:
        yield
    except TimeoutError:
        raise
    except COLLATERAL:
        pass


def _ended_cleanly(done) -> bool:
    assert "Traceback" not in done.stderr, done.stderr
    return True
