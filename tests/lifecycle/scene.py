"""A container with its job's claim, on a real store. No engine and no root is needed."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

from tardis.bundle import config
from tardis.bundle.options import Options
from tardis.checkpoint import keys, sealing
from tardis.checkpoint.packs.assembly import Assembly
from tardis.checkpoint.packs.sections import Sections
from tardis.lifecycle import claims
from tardis.lifecycle.restore import fetch, selection, stages
from tardis.node import transitions
from tardis.node.record import Operation
from tardis.node.state import State
from tardis.runc import argv
from tests import stored


class Scene:
    """A container that has its job's claim and has yet to start."""

    def __init__(self, root, settings, format=1, **options):
        self.format = format
        self.root, self.settings, self.state = root, settings, State(settings.state_dir)
        (root / "config.json").write_text(json.dumps({"process": {"args": ["sh"]}}))
        (root / "store").mkdir(0o700)
        self.state.add(record := replace(stored.record(root), options=Options(**options)))
        self.record = claims.hold(record, settings)[0]
        self.lease = claims.lease_of(self.record, settings)

    def save(self, compress=False, facts=None, keep=None, id="ab", **changes):
        """Commit a checkpoint. Returns the stored file that has its memory."""
        scratch = Path(tempfile.mkdtemp(dir=self.root))
        made = stored.generation(scratch / "plain", scratch / "dump")
        changes |= {"id": id, "ran_on": replace(made.ran_on, **facts or {})}

        def fill(blobs):
            if self.format == 1:
                stored.generation(blobs.directory, scratch / "dump", compress, **changes)
            else:
                sections = Sections(scratch, lambda: blobs, None, compress=compress)
                images = [scratch / "plain" / name for name in made.files]
                files, contents = Assembly(sections, None, spool=False).finish(images)
                sealing.put(replace(made, files=files, contents=contents, **changes), None, blobs)

        self.lease.write(draft := self.lease.begin(), fill)
        location = self.lease.commit(draft, keep=keep).location
        [memory] = location.directory.glob("pages-1.img*" if self.format == 1 else "pack-*")
        return memory

    def select(self, mark=None):
        found = selection.find(self.record, {}, keys.load(self.settings), self.settings)
        return found and selection.accept(found, self.record, mark, {}, self.settings)

    def fetch(self, selected):
        bundle, node_keys = config.read(self.root), keys.load(self.settings)
        return fetch.files_of(
            selected, self.record, bundle, self.root / "copy", node_keys, self.settings
        ).images

    def restore(self):
        return stages.restore(self.record, argv.parse(["create", "tc"]), self.settings)

    def cut_off(self, kind, owner):
        self.record = self.state.apply(self.record, transitions.operating, Operation(kind, owner))
