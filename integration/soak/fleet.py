"""Two nodes that share a store, and an orchestrator that asks for jobs without caring where they run."""

import contextlib
import errno
import itertools
import json
from pathlib import Path

from integration.scenes import STATE
from integration.testbed.bucket import BARE_404, ENV_FILE, FALSE_ABSENCE, KEY_FILE, URL, Bucket, Proxy
from integration.testbed.containerd import Containerd
from integration.testbed.netfs import NetFs
from integration.testbed.node import Node

LEASE = 8
BUCKET = f"{URL}/soak"
SETTINGS = {
    "claim_lease": LEASE,
    "claim_wait": 3,
    "store_timeout": 5,
    "stop_timeout": 15,
    "checkpoint_timeout": 30,
    "restore_timeout": 30,
}
JOBS = {
    "stop": {"TARDIS_CHECKPOINT_ON_STOP": "1", "BALLAST_MIB": "48"},
    "timer": {"TARDIS_CHECKPOINT_INTERVAL": "6s", "TARDIS_WORKDIR_CONTAINER_PATH": "/work"},
    "both": {"TARDIS_CHECKPOINT_ON_STOP": "1", "TARDIS_CHECKPOINT_INTERVAL": "10s", "BALLAST_MIB": "48"},
    "churn": {"TARDIS_CHECKPOINT_ON_STOP": "1", "TARDIS_CHECKPOINT_INTERVAL": "8s"},
}
# The token lives in memory alone. /beats is another file in each container, and is not on the store.
PROGRAM = """
import os, threading, time
def work():
    results = open("results", "ab", 0)
    while True:
        try: results.write(b".")
        except OSError: pass
        time.sleep(0.5)
token, beats = os.urandom(8).hex(), open("/beats", "ab", 0)
threading.Thread(target=work).start()
# Enough for a lazy restore. It is compared bit by bit, and is small once it is compressed.
memory = [token.encode() * 4096 for _ in range(int(os.environ.get("BALLAST_MIB", 0)) * 16)]
while True:
    if memory and memory[int(time.time() * 20 * 97) % len(memory)] != token.encode() * 4096:
        beats.write(f"wrong {time.time()}\\n".encode())
    beats.write(f"{token} {time.time()}\\n".encode())
    time.sleep(0.05)
"""
# It also does random things to the files of a volume, and says so if they are not as its memory has them.
CHURN = (Path(__file__).parents[1] / "testbed/churn.py").read_text() + PROGRAM.replace(
    "threading.Thread(target=work).start()",
    """
def work():
    job = Churn(f"/vol/{token}", token)
    try:
        while not (wrong := job.differences()):
            job.step()
            time.sleep(0.03)
    except OSError as error:
        wrong = error
    with open(f"/vol/wrong-{token}", "w") as file: print(wrong, file=file)
    beats.write(f"wrong {time.time()}\\n".encode())
threading.Thread(target=work).start()
""",
)


class _BucketLink:
    """The faults of `NetFs`, as a bucket has them. Throughout, some answers are lost or say 404."""

    def __init__(self, node: Node) -> None:
        self._proxy, self._fault = Proxy(node), contextlib.ExitStack()
        self._always = contextlib.ExitStack()
        self._always.enter_context(self._proxy.fault("lose answer", "^PUT", share=0.03))
        for lie in BARE_404, FALSE_ABSENCE:
            self._always.enter_context(self._proxy.fault(**lie, share=0.02))
        self._absences = itertools.cycle([BARE_404, FALSE_ABSENCE])

    def cut_off(self) -> None:
        self._fault.enter_context(self._proxy.fault("hold"))

    def reconnect(self) -> None:
        self._fault.close()

    def fail_with(self, number: int | None) -> None:
        self._fault.close()
        if number == errno.ENOENT:
            self._fault.enter_context(self._proxy.fault(**next(self._absences)))
        elif number:
            status, code = (403, "AccessDenied") if number == errno.EROFS else (503, "SlowDown")
            self._fault.enter_context(self._proxy.fault("status", "^(PUT|POST)", status=status, code=code))


class Member:
    """One node. After `die` it is replaced by a new machine of the same name."""

    def __init__(self, name: str, directory: Path, bucket: Bucket | None) -> None:
        self._bucket = bucket
        self.name, self._binds = (
            name,
            {directory / each: f"/srv/{each}" for each in ("export", "beats", "volumes")},
        )
        self._earlier_logs: list[dict] = []
        # Containers whose checkpoint by the engine has failed.
        self.paused: set[str] = set()
        self._boot()

    def _boot(self) -> None:
        node = Node(self.name, self._binds | (self._bucket.binds if self._bucket else {})).__enter__()
        node.run("mount", "--mkdir", "-t", "tmpfs", "-o", "size=96m,mode=700", "small", STATE)
        in_bucket = {"store_url": BUCKET, "store_env_file": ENV_FILE, "encryption_key_file": KEY_FILE}
        node.configure(**SETTINGS, **in_bucket if self._bucket else {})
        engine = Containerd(node).start()
        engine.load("python")
        self.node, self.engine = node, engine
        self.mount = _BucketLink(node) if self._bucket else NetFs(node, "/srv/export")

    def die(self) -> None:
        self.node.kill()
        self._earlier_logs = self.log()
        self.node.close()
        self._boot()

    def log(self) -> list[dict]:
        return self._earlier_logs + self.node.log()

    def command(self, *words: object) -> tuple:
        return "tardis", *words, f"--store={BUCKET if self._bucket else '/mnt/net/checkpoint'}"

    def tardis(self, *words: object, **options):
        return self.node.run(*self.command(*words), check=False, **options)

    def tasks(self) -> dict[str, str]:
        """The status of each container, by its id, which is JOB-NUMBER."""
        rows = [line.split() for line in self.engine.ctr("tasks", "list").stdout.splitlines()[1:]]
        ids = self.engine.ctr("containers", "list", "--quiet").stdout.split()
        return dict.fromkeys(ids, "NO TASK") | {row[0]: row[2] for row in rows}

    def records(self) -> list[dict]:
        found = []
        for marker in self.node.path("/run/containerd/runc/default").glob(".tardis-*"):
            with contextlib.suppress(OSError):
                found.append(json.loads(marker.read_text()))
        return found


class Fleet(contextlib.AbstractContextManager):
    def __init__(self, directory: Path, bucket: Bucket | None = None) -> None:
        self.bucket = bucket
        self.export, self.beats = directory / "export", directory / "beats"
        (self.export / "checkpoint").mkdir(0o700, parents=True)
        self.beats.mkdir()
        (volume := directory / "volumes/churn").mkdir(parents=True)
        self.volume = volume
        self.members = [Member(name, directory, bucket) for name in "ab"]
        self._numbers, self._creating = itertools.count(1), set()

    def __exit__(self, *_: object) -> None:
        self.export.with_name("log.json").write_text(json.dumps(self.log(), indent=1))
        for member in self.members:
            member.node.close()

    def log(self) -> list[dict]:
        return sorted(
            (line for member in self.members for line in member.log()), key=lambda line: line["time"]
        )

    def restores(self) -> int:
        """How many containers have begun to beat with an earlier one's token."""
        tokens = []
        for path in self.beats.iterdir():
            with path.open() as file:
                tokens += file.readline().split()[:1]
        return len(tokens) - len({*tokens})

    def create(self, job: str, member: Member) -> str | None:
        """Returns the new container's id, if it was created."""
        id = f"{job}-{next(self._numbers)}"
        (self.beats / id).touch()
        env = {"TARDIS_ENABLE": 1, "TARDIS_JOB": job, "TARDIS_REPEATABLE_WRITES": "/beats", **JOBS[job]}
        env |= {} if self.bucket else {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/net"}
        flags = ["--mount", f"type=bind,src=/srv/beats/{id},dst=/beats,options=rbind:rw"]
        flags += ["--mount", "type=bind,src=/srv/volumes/churn,dst=/vol,options=rbind:rw"] * (job == "churn")
        program = CHURN if job == "churn" else PROGRAM
        self._creating.add(id)
        try:
            made = member.engine.run(id, ["python3", "-Sc", program], env, flags=flags, check=False)
        finally:
            self._creating.discard(id)
        return None if made.returncode else id

    def clear_away(self, member: Member) -> list[str]:
        """Delete the containers that have ended, or that a killed call never started. Returns the rest."""
        creating, running = set(self._creating), []
        for id, status in member.tasks().items():
            if status in ("RUNNING", "PAUSED"):
                running.append(id)
            elif id not in creating | self._creating:
                member.engine.ctr("tasks", "delete", "--force", id, check=False)
                member.engine.ctr("containers", "delete", id, check=False)
        return running
