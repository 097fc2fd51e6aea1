"""The one object that holds a job's claim and names its checkpoints. It changes by compare-and-swap."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import random
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from tardis import files, records
from tardis.bundle.job import Job
from tardis.errors import Reason, StorageError, TardisError
from tardis.linux.process import Deadline
from tardis.records import stored
from tardis.store.bucket import layout
from tardis.store.bucket.objects import Found, Objects, Version
from tardis.store.model import ClaimPhase, ClaimState, Entry, History, Holder, Kind, Location, Note

VERSION = 1
# Those of a head that has only its counters. Any other whole head has over 128 bytes.
TOMBSTONE_SIZES = range(68, 100)
NAME = re.compile(r"[a-z]+-[A-Za-z0-9-]{1,80}")
_MAX_SIZE = 4 << 20


@stored("name kind modified placed note")
@dataclass(frozen=True)
class Filed:
    name: str
    kind: Kind
    modified: float
    placed: float
    note: Note | None = None

    def entry(self, home: Location) -> Entry:
        """`home` is where the job's data is."""
        location = Location(f"{home}/{self.name}")
        return Entry(self.kind, self.name, location, self.modified, self.placed, self.note)


@stored("nonce epoch drafts holder beat renewed phase history entries draft")
@dataclass(frozen=True)
class HeadContent:
    # No two versions have the same bytes, and so none has another's tag.
    nonce: str = ""
    epoch: int = 0
    # How many have been begun. A name is never used again, so a late write can only make garbage.
    drafts: int = 0
    holder: Holder | None = None
    beat: str = ""
    renewed: float = 0
    phase: ClaimPhase = ClaimPhase.RELEASED
    history: History = History()  # noqa: RUF009
    # Oldest first.
    entries: tuple[Filed, ...] = ()
    draft: str | None = None

    @property
    def claim(self) -> ClaimState | None:
        return ClaimState(self.epoch, self.holder, self.beat, self.phase) if self.holder else None

    @property
    def current(self) -> Filed | None:
        return next((each for each in self.entries if each.kind == Kind.CURRENT), None)

    def named(self, name: str) -> Filed | None:
        return next((each for each in self.entries if each.name == name), None)

    def with_entry(self, entry: Filed) -> HeadContent:
        entries = tuple(entry if each.name == entry.name else each for each in self.entries)
        return replace(self, entries=entries if entry in entries else (*entries, entry))

    def without(self, name: str) -> HeadContent:
        return replace(self, entries=tuple(each for each in self.entries if each.name != name))


class BadHeadError(StorageError):
    reason = "path_refused"


class _LaterFormatError(ValueError):
    pass


class HeadObject:
    def __init__(self, objects: Objects, job: Job) -> None:
        self._objects, self._key = objects, layout.head_of(job)
        self._seen: tuple[HeadContent, Version | None] | None = None

    def read(self, *, prove_absence: bool = True) -> HeadContent:
        return self._fetch(prove_absence)[0]

    def change(self, edit: Callable[[HeadContent], HeadContent]) -> HeadContent:
        """`edit` is called again if the head has changed, as it has after a write whose answer was lost.

        So it must return a state that already has its change as it is.
        """
        deadline, guess = Deadline(self._objects.patience), self._seen
        while True:
            old, version = guess or self._fetch()
            new = old
            # What this process saw last saves a request, but only the bucket can say no.
            with contextlib.suppress(*[TardisError] * bool(guess)):
                new = edit(old)
            if new == old and not guess:
                return old
            if new != old:
                new = replace(new, nonce=os.urandom(8).hex())
                if written := self._objects.swap(self._key, encode(new), version):
                    self._seen = new, written
                    return new
                time.sleep(random.uniform(0, deadline.elapsed / 4))
                if (now := self._fetch())[0].nonce == new.nonce:
                    return new
                if not deadline.left:
                    message = f"{self._objects.url}/{self._key} kept changing for {deadline.seconds:g}s"
                    raise StorageError(message, hint="Try again", reason=Reason.STORAGE_STALLED)
                guess = now
            else:
                guess = None

    def replace_damaged(self, entries: tuple[Filed, ...]) -> None:
        """Unless it is whole, or of a later format. Its counters are lost, so the new ones are far higher."""
        found = self._objects.get(self._key, _MAX_SIZE)
        try:
            _decode_found(found)
        except _LaterFormatError:
            pass
        except ValueError:
            state = HeadContent(os.urandom(8).hex(), int(time.time()), int(time.time()), entries=entries)
            self._objects.swap(self._key, encode(state), found.version)

    def _fetch(self, prove_absence: bool = True) -> tuple[HeadContent, Version | None]:
        try:
            found = self._objects.get(self._key, _MAX_SIZE, prove_absence=prove_absence)
            seen: tuple[HeadContent, Version | None] = _decode_found(found), found.version
        except FileNotFoundError:
            seen = HeadContent(), None
        except ValueError as error:
            is_later = isinstance(error, _LaterFormatError)
            what = error if is_later else f"it is damaged ({error}), so only `tardis rm` frees the job"
            message = f"{self._objects.url}/{self._key} is where the job's claim goes, and {what}"
            raise BadHeadError(message, hint="Upgrade Tardis on this node" * is_later) from None
        self._seen = seen
        return seen


@functools.lru_cache(256)
def of(objects: Objects, job: Job) -> HeadObject:
    return HeadObject(objects, job)


def encode(state: HeadContent) -> bytes:
    value = {"version": VERSION, **records.dump(state)}
    if not (state.holder or state.entries):
        value = {key: value[key] for key in ("version", "nonce", "epoch", "drafts")}
    return json.dumps(value).encode()


def _decode_found(found: Found) -> HeadContent:
    if found.data is None:
        raise ValueError(f"it is larger than the limit of {_MAX_SIZE >> 20} MiB")
    return decode(bytes(found.data))


def decode(raw: bytes) -> HeadContent:
    """Raises ValueError."""
    value = files.parse_json(raw)
    if value.get("version") != VERSION:
        kind = _LaterFormatError if type(value.get("version")) is int else ValueError
        raise kind(f"its format is {str(value.get('version'))[:20]}, and this Tardis reads {VERSION}")
    state = records.load(HeadContent, value)
    if not all(NAME.fullmatch(each.name) for each in state.entries):
        raise ValueError("it has a name that no checkpoint can have")
    return state
