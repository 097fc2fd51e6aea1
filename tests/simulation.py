"""A made-up job that is saved by the real code: only CRIU's part is played, over its real protocol."""

import base64
import contextlib
import os
import random
import socket
import struct
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest

from tardis import files
from tardis import store as stores
from tardis.checkpoint import keys, manifest, reading
from tardis.criu import pagemaps, program
from tardis.errors import CheckpointError, RestoreError
from tardis.layer.apply import apply
from tardis.lifecycle import claims
from tardis.lifecycle.save import commit
from tardis.lifecycle.save.request import Request
from tardis.lifecycle.save.subject import Subject
from tardis.linux.process import Deadline
from tardis.linux.worker import Worker
from tardis.node.context import Node
from tardis.node.record import Trigger
from tardis.node.state import State
from tests import stored

PAGE = 4096
HEADER = struct.Struct("@IQQQ")
LATE = CheckpointError("late")


def key_file(path, count=1):
    path.touch(0o600)
    path.write_text("".join(base64.b64encode(os.urandom(32)).decode() + "\n" for _ in range(count)))
    return path


def files_in(root):
    found = {}
    for path in root.rglob("*"):
        status = path.lstat()
        content = (path.is_symlink() and os.readlink(path)) or (path.is_file() and path.read_bytes())
        links = status.st_nlink if path.is_file() else None
        found[str(path.relative_to(root))] = status.st_mode, status.st_mtime_ns, links, content
    return found


class Simulation:
    def __init__(self, root, monkeypatch, base=None, seed=0, **chosen):
        self.root, self.random, self.version = root, random.Random(seed), "4.2.1"
        self.settings = replace(Node.load(), state_dir=root / "state", **{"compression": "always"} | chosen)
        monkeypatch.setattr(program, "version", lambda _: self.version)
        # The pages of each process, by their number.
        self.memory = {1: {}}
        self.tree = root / "tree"
        self.tree.mkdir(parents=True)
        self.store = stores.open_job(base or root / "store", stored.JOB, 30)
        self.store.prepare()
        self.record = stored.record(root)
        State(self.settings.state_dir).directory(self.record.container).mkdir(parents=True)
        self.take_over()
        # What the job had at each checkpoint, by its id.
        self.states = {}

    def take_over(self):
        run = os.urandom(8).hex()
        self.lease = self.store.acquire(stored.holder(run, 600), lambda _: False, 0, 0)[0]
        storage = replace(self.record.storage, store=self.store.base)
        self.record = replace(self.record, storage=storage, epoch=self.lease.id.epoch, run=run, shared=True)

    def page(self):
        return self.random.choice([self.random.randbytes(PAGE), self.random.randbytes(PAGE // 16) * 16])

    def fill(self, first, count, process=1):
        self.memory.setdefault(process, {}).update({first + each: self.page() for each in range(count)})

    def change(self, share):
        for pages in self.memory.values():
            for number in self.random.sample(sorted(pages), int(len(pages) * share)):
                pages[number] = self.page()

    def checkpoint(self, trigger=Trigger.INTERVAL):
        scratch, deadline = Path(tempfile.mkdtemp(dir=self.root)), Deadline(120)
        request = Request(trigger, 120, leave_running=trigger == Trigger.INTERVAL)
        to = commit.begin(self.record, self.settings)
        subject = Subject(self.record, request, None, self.settings, None, None, None, scratch)
        with contextlib.closing(commit.saver(to, subject)) as saver:
            saver.prepare({"layer": self.tree}, deadline, LATE)
            with saver.starting_criu() as (_, inherited):
                if inherited:
                    self._send(socket.fromfd(inherited[0], socket.AF_UNIX, socket.SOCK_STREAM), saver)
                else:
                    self._dump(saver.images)
            (saver.images / "inventory.img").write_bytes(b"inventory")
            Worker(lambda: saver.archive(self.tree, "layer")).result(120, LATE)
            draft = replace(manifest.of_files(stored.JOB, self.record.run), processes=("secret-command",))
            self.states[draft.id] = {p: dict(pages) for p, pages in self.memory.items()}, files_in(self.tree)
            taken = saver.finish(draft, deadline, LATE)
            commit.commit(to, taken, saver.images, self.record, self.settings)
        self.record = replace(self.record, checkpoint=taken.id)
        files.remove_tree(scratch)
        self.store.purge()
        return taken

    def entries(self):
        head = self.store.head()
        return [each for each in (head.current, *reversed(head.kept)) if each]

    def unpack(self, entry):
        directory, node_keys = Path(tempfile.mkdtemp(dir=self.root)), keys.load(self.settings)

        def work(blobs):
            found = reading.open_manifest(blobs, stored.JOB, node_keys)
            reading.unpack(blobs, found, node_keys, directory)
            return found

        return self.store.read(entry, work), directory

    def refusal(self, kind=RestoreError):
        with pytest.raises(kind) as raised:
            self.unpack(self.entries()[0])
        return raised.value

    def restores(self, entry):
        found, directory = self.unpack(entry)
        same = self.state_in(directory) == self.states[found.id]
        files.remove_tree(directory)
        return same

    def state_in(self, directory):
        memory = {}
        for path in directory.glob("pagemap-*"):
            pagemap, pages = pagemaps.read(path), memory.setdefault(int(path.stem.split("-")[1]), {})
            with (directory / pagemap.pages).open("rb") as file:
                for address, size in pagemap.rows:
                    pages |= {address // PAGE + each: file.read(PAGE) for each in range(size // PAGE)}
                assert not file.read(1)
        (directory / "tree").mkdir()
        apply(directory / "tree", directory, "layer", directory / "undo")
        return memory, files_in(directory / "tree")

    def finish(self):
        claims.remove_finished(self.lease)

    def _rows(self, process):
        rows = []
        for number in sorted(self.memory[process]):
            if not rows or rows[-1][0] + len(rows[-1][1]) != number:
                rows.append((number, []))
            rows[-1][1].append(self.memory[process][number])
        return rows

    def _send(self, criu, saver):
        def patiently(call, *arguments):
            while True:
                with contextlib.suppress(TimeoutError):
                    return call(*arguments)
                saver.check()

        def send(data):
            data = memoryview(data)
            while data:
                data = data[patiently(criu.send, data) :]

        with criu:
            criu.settimeout(0.02)
            for process in self.memory:
                send(HEADER.pack(4, 0, 0, process << 8 | 1))
                assert patiently(criu.recv, 1) == b"\0"
                for first, pages in self._rows(process):
                    send(
                        HEADER.pack(4 << 16 | 6, len(pages), first * PAGE, process << 8 | 1) + b"".join(pages)
                    )
            send(HEADER.pack(0x1024, 0, 0, 0))
            assert patiently(criu.recv, 4) == bytes(4)

    def _dump(self, images):
        for number, process in enumerate(self.memory, 1):
            rows = self._rows(process)
            entries = b"".join(pagemaps.entry(first * PAGE, len(pages), 4) for first, pages in rows)
            (images / f"pagemap-{process}.img").write_bytes(pagemaps.header(number) + entries)
            (images / f"pages-{number}.img").write_bytes(b"".join(b"".join(pages) for _, pages in rows))
