"""A store of small made-up checkpoints, and the `tardis` command pointed at it."""

import json
import os
import subprocess
import sys
import time
from dataclasses import replace

from click.testing import CliRunner

from tardis.bundle.job import Job
from tardis.checkpoint import manifest, publish
from tardis.checkpoint.facts import Facts
from tardis.cli.main import main
from tardis.lifecycle.claims import holder as this_process
from tardis.node import known_stores
from tardis.node.context import Node
from tardis.store import in_directory
from tardis.store.model import ClaimPhase, Note
from tardis.store.posix import claim as claims
from tardis.store.posix import notes
from tardis.store.posix.layout import Layout

DAY = 86400
COMMAND = [sys.executable, "-c", "from tardis.cli.main import main; main(prog_name='tardis')"]
FACTS = Facts(("sleep", "1"), "0:0", None, {}, False, (), {}, os.uname().machine, (), "6.1", "4.2")


class Rig:
    def __init__(self, root, monkeypatch):
        self.root, self.base = root, root / "store"
        monkeypatch.setenv("TARDIS_CONFIG", str(root / "config.toml"))
        self.configure()

    def configure(self, **more):
        values = {"checkpoint_dir": self.base, "log_file": self.root / "tardis.log", "claim_lease": "1s"}
        values |= {"state_dir": self.root / "state", "work_dir": self.root / "work", **more}
        (self.root / "config.toml").write_text("".join(f'{k} = "{v}"\n' for k, v in values.items()))
        self.settings = Node.load()

    def run(self, *words, code=0):
        result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    def json(self, *words, code=0):
        return json.loads(self.run(*words, "--json", code=code).stdout)

    def start(self, *words, **options):
        return subprocess.Popen([*COMMAND, *map(str, words)], **options)

    def store(self, name, base=None):
        return Layout(Job(*name.split("/", 1)) if "/" in name else Job("default", name), base or self.base)

    def contents(self):
        """Each job's items, as `list` gives them."""
        return {job["name"]: [item["name"] for item in job["items"]] for job in self.json("list")}

    def log(self, event):
        lines = map(json.loads, (self.root / "tardis.log").read_text().splitlines())
        return [line for line in lines if line["event"] == event]

    def hold(self, name, base=None, **holder):
        """The job's claim, for this process unless `holder` says otherwise."""
        store = self.store(name, base)
        store.base.mkdir(exist_ok=True)
        known_stores.remember(store.base, self.settings)
        me = replace(this_process(os.urandom(8).hex(), self.settings), **holder)
        return claims.acquire(store, me, lambda _: False, 0, 0)[0]

    def save(self, name, size=1000, age=0, aside=False, base=None, compress=False, **changes):
        """Give the job another checkpoint, and return its directory."""
        claim = self.hold(name, base)
        store, dump = claim.store, self.root / f"dump-{claim.run}"
        dump.mkdir()
        (dump / "pages-1.img").write_bytes(os.urandom(size))
        (dump / "inventory.img").write_bytes(b"inventory")
        generation, then = store.begin(claim.staging), time.time() - age
        listed = publish.publish(dump, in_directory(generation), compress, lambda: True)
        facts = claim.run, store.job, claim.run, then, "a", "0", "manual", False, (), FACTS, ("sleep",), {}
        made = replace(manifest.Manifest(*facts, listed), **changes)
        (generation / manifest.NAME).write_bytes(manifest.encode(made))
        if aside:
            generation = generation.rename(store.home / generation.name)
            notes.write(generation, Note.now("the command differs", reason="mismatch"), None)
        else:
            generation = store.commit(generation, claim.staging)
        os.utime(
            generation.with_suffix(".aside") if aside else store.link, (then, then), follow_symlinks=False
        )
        claim.announce(ClaimPhase.RELEASED)
        return generation

    def wind_back(self, name, age=0):
        saved = self.store(name).home / "saved-20260101T000000Z-abcdef"
        saved.mkdir()
        (saved / "tail-1").write_bytes(bytes(100))
        os.utime(saved, (time.time() - age,) * 2)
        return saved
