"""A checkpoint's files, as objects below one prefix. Those that it shares stay where they were written."""

from __future__ import annotations

import contextlib
import errno
import functools
import io
import itertools
import json
import os
import threading
from collections.abc import Callable, Collection, Iterator
from typing import Any, BinaryIO

from tardis import files
from tardis.store.blobs import Blobs, Bytes, NotABlobError
from tardis.store.bucket import head
from tardis.store.bucket.objects import Listed, Objects

VERSION = 1
# Says, for each blob that is shared, which entry of the job it was written for.
BORROWED = "borrowed.json"
# A larger blob goes on in NAME@1, NAME@2 and so on. Its last part is shorter than this, if need be empty.
PART = 32 << 20
_LOOKUP = threading.Lock()


class BucketBlobs:
    directory = None

    def __init__(self, objects: Objects, home: str, entry: str) -> None:
        self._objects, self._home, self._entry = objects, home, entry

    @functools.cached_property
    def borrowed(self) -> dict[str, str]:
        try:
            if (raw := self._objects.get(self._own(BORROWED), PART, is_bulk=True).data) is None:
                raise ValueError(f"it is larger than the limit of {PART >> 20} MiB")
            value = files.parse_json(bytes(raw))
            found = value.get("blobs")
            if value.get("version") != VERSION or not isinstance(found, dict):
                raise ValueError("it has another format")
            if not all(isinstance(each, str) and head.NAME.fullmatch(each) for each in found.values()):
                raise ValueError("it names no checkpoint")
        except FileNotFoundError:
            return {}
        except ValueError as error:
            raise NotABlobError(errno.EINVAL, f"{BORROWED} is damaged: {error}") from None
        return found

    def names(self) -> list[str]:
        return list(self._listed())

    def has(self, name: str) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return self._objects.size(self._own(name)) >= 0
        return name in self.borrowed

    def size(self) -> int:
        return sum(part.size for parts in self._listed().values() for part in parts)

    def open(self, name: str) -> BinaryIO:
        # A manifest is never borrowed, and is all that most readers want.
        if "borrowed" not in vars(self):
            with contextlib.suppress(FileNotFoundError):
                return io.BufferedReader(_Reader(self._objects, self._own(name)))
        return io.BufferedReader(_Reader(self._objects, self._key(name)))

    def read(self, name: str, offset: int, size: int, *, uncached: bool = False) -> Bytes:
        # Readers begin together, and would each fetch the list of what is borrowed.
        with _LOOKUP:
            key, pieces = self._key(name), list[Bytes]()
        while size > 0:
            number, start = divmod(offset, PART)
            pieces.append(self._objects.get_range(_part(key, number), start, end := min(start + size, PART)))
            if len(pieces[-1]) < end - start:
                break
            offset, size = offset + end - start, size - (end - start)
        return pieces[0] if len(pieces) == 1 else b"".join(pieces)

    def tags(self) -> dict[str, str]:
        listed = self._listed().items()
        return {name: "-".join(f"{part.size}-{part.tag}" for part in parts) for name, parts in listed}

    def can_share(self, source: Blobs) -> bool:
        return isinstance(source, BucketBlobs) and source._home == self._home

    def share(self, source: Blobs, names: Collection[str]) -> None:
        assert isinstance(source, BucketBlobs)
        self.borrowed = {name: source.borrowed.get(name, source._entry) for name in sorted(names)}
        self.put(BORROWED, json.dumps({"version": VERSION, "blobs": self.borrowed}).encode())

    def remove(self, names: Collection[str]) -> None:
        listed = self._listed()
        self._objects.delete([part.key for name in names for part in listed[name]])

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[Callable[[Bytes], None]]:
        numbers, waiting = itertools.count(), bytearray()

        def append(data: Bytes) -> None:
            nonlocal waiting
            rest = memoryview(data).cast("B")
            while len(rest) >= (room := PART - len(waiting)):
                waiting += rest[:room]
                self._objects.put(_part(self._own(name), next(numbers)), waiting)
                waiting, rest = bytearray(), rest[room:]
            waiting += rest

        yield append
        self._objects.put(_part(self._own(name), next(numbers)), waiting)

    def put(self, name: str, data: bytes) -> None:
        with self.create(name) as append:
            append(data)

    def _own(self, name: str) -> str:
        return f"{self._home}/{self._entry}/{name}"

    def _key(self, name: str) -> str:
        return f"{self._home}/{self.borrowed.get(name, self._entry)}/{name}"

    def _listed(self) -> dict[str, list[Listed]]:
        """The parts of each blob, without those that have gone."""
        found: dict[str, list[Listed]] = {}
        objects = list(self._objects.below(f"{self._home}/{self._entry}"))
        if any(each.key == self._own(BORROWED) for each in objects):
            objects = [each for each in self._objects.below(self._home) if self.uses(each.key)]
        for each in objects:
            found.setdefault(_name_in(each.key), []).append(each)
        found.pop(BORROWED, None)
        return found

    def uses(self, key: str) -> bool:
        lender = self._key(_name_in(key)).rpartition("/")[0]
        return key.rpartition("/")[0] in (f"{self._home}/{self._entry}", lender)


class _Reader(io.RawIOBase):
    """Holds one part at a time."""

    def __init__(self, objects: Objects, key: str) -> None:
        self._objects, self._key, self._position = objects, key, 0
        self._number, (self._data, last, _) = 0, objects.get(key, PART, is_bulk=True)
        self._size = last
        while last == PART:
            self._size += (last := objects.size(_part(key, self._size // PART)))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        number, start = divmod(self._position, PART)
        if number != self._number:
            self._data = self._objects.get(_part(self._key, number), PART, is_bulk=True).data
            self._number = number
        if self._data is None:
            raise NotABlobError(errno.EFBIG, f"an object is larger than the limit of {PART >> 20} MiB")
        piece = self._data[start : start + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def close(self) -> None:
        self._data = memoryview(b"")
        super().close()


def _part(key: str, number: int) -> str:
    return f"{key}@{number}" if number else key


def _name_in(key: str) -> str:
    return key.rpartition("/")[2].partition("@")[0]
