"""A container with its job's claim, on a real store. No engine and no root is needed."""

import json
from dataclasses import replace

from tardis.bundle import config
from tardis.bundle.options import Options
from tardis.lifecycle import claims, restore
from tardis.lifecycle.restore import selection
from tardis.node import transitions
from tardis.node.record import Operation
from tardis.node.state import State
from tardis.runc import argv
from tests import stored


class Scene:
    """A container that has its job's claim and has yet to start."""

    def __init__(self, root, settings, **options):
        self.root, self.settings, self.state = root, settings, State(settings.state_dir)
        (root / "config.json").write_text(json.dumps({"process": {"args": ["sh"]}}))
        (root / "store").mkdir(0o700)
        self.state.add(record := replace(stored.record(root), options=Options(**options)))
        self.record = claims.hold(record, settings)[0]
        self.lease = claims.lease_of(self.record, settings)

    def save(self, compress=False, facts=None, **changes):
        def fill(blobs):
            made = stored.generation(blobs.directory, self.root / "dump", compress)
            changes["ran_on"] = replace(made.ran_on, **facts or {})
            for path in blobs.directory.iterdir():
                path.unlink()
            stored.generation(blobs.directory, self.root / "dump", compress, id="ab", **changes)

        self.lease.write(draft := self.lease.begin(), fill)
        return self.lease.commit(draft, keep=None).location

    def select(self):
        return selection.select(self.record, config.read(self.root), self.settings)

    def restore(self):
        return restore.attempt(self.record, argv.parse(["create", "tc"]), self.settings)

    def cut_off(self, kind, owner):
        self.record = self.state.apply(self.record, transitions.operating, Operation(kind, owner))
