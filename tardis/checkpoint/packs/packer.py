"""Turning new frames into packs on the store, on several cores and with several writes under way."""

from __future__ import annotations

import os
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import xxhash

from tardis.checkpoint.keys import Key
from tardis.checkpoint.packs.frames import PAGE, Codec
from tardis.checkpoint.packs.index import Frame, Index, Pack
from tardis.linux import worker
from tardis.store.blobs import Blobs, Bytes

# A pack is a sixteenth of its section, so that rewriting one never adds much to the store.
_SMALLEST, _LARGEST, _SHARE = 2 << 20, 16 << 20, 16
# Bytes on their way to the store. Only a bucket gains from more, and a large job can spare more memory.
_UNDER_WAY, _UNDER_WAY_TO_BUCKET, _MORE_PER_BYTE = 24 << 20, 48 << 20, 1 / 512
_MAX_WRITES = 16


class Packer:
    """Frames show in `index` at once, and are on the store after `finish`."""

    def __init__(self, index: Index, blobs: Blobs, key: Key | None, *, compress: bool) -> None:
        self._index, self._blobs, self._compress, self._codec = index, blobs, compress, Codec(key)
        self._cores = min(len(os.sched_getaffinity(0)), 8)
        self._encoders, self._writers = ThreadPoolExecutor(self._cores), ThreadPoolExecutor(_MAX_WRITES)
        self._encoding = deque[tuple[int, int, Future[tuple[Bytes, int]]]]()
        self._writing = deque[tuple[str, int, Future[Pack]]]()
        self._pack: list[Bytes] = []
        self._size, self._count, self._total = 0, 0, sum(pack.size for pack in index.packs.values())

    def put(self, number: int, data: Bytes) -> None:
        """`data` must not change afterwards."""
        self._encoding.append((number, len(data) // PAGE, self._encoders.submit(self._encode, number, data)))
        while len(self._encoding) > 2 * self._cores:
            self._take_frame()

    def finish(self) -> None:
        while self._encoding:
            self._take_frame()
        self._write_pack()
        while self._writing:
            self._await_pack()
        self._encoders.shutdown()
        self._writers.shutdown()

    @property
    def _name(self) -> str:
        return f"pack-{self._codec.salt}-{self._count}"

    def _encode(self, number: int, data: Bytes) -> tuple[Bytes, int]:
        frame = self._codec.encode(number, data, compress=self._compress)
        return frame, xxhash.xxh3_64_intdigest(frame)

    def _take_frame(self) -> None:
        number, pages, encoding = self._encoding.popleft()
        frame, checksum = encoding.result()
        self._index.frames[number] = Frame(self._name, self._size, len(frame), pages, checksum)
        self._pack.append(frame)
        self._size += len(frame)
        worker.pulse()
        if self._size >= min(max(self._total // _SHARE, _SMALLEST), _LARGEST):
            self._write_pack()

    def _write_pack(self) -> None:
        if not self._pack:
            return
        room = (_UNDER_WAY if self._blobs.directory else _UNDER_WAY_TO_BUCKET) + self._total * _MORE_PER_BYTE
        while self._writing and (
            self._writing[0][2].done() or sum(each[1] for each in self._writing) >= room
        ):
            self._await_pack()
        writing = self._writers.submit(self._write, self._name, self._pack)
        self._writing.append((self._name, self._size, writing))
        self._pack, self._size, self._count, self._total = [], 0, self._count + 1, self._total + self._size

    def _write(self, name: str, frames: list[Bytes]) -> Pack:
        digest, size = xxhash.xxh3_128(), sum(map(len, frames))
        frames.reverse()
        with self._blobs.create(name) as append:
            while frames:
                digest.update(frame := frames.pop())
                append(frame)
        return Pack(size, digest.hexdigest())

    def _await_pack(self) -> None:
        name, _, writing = self._writing.popleft()
        self._index.packs[name] = writing.result()
