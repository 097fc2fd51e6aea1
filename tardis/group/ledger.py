"""A group's states and its members' posts, on its board in the store.

The states are numbered, and the highest counts. Only one writer can create each, so there is no coordinator.
"""

from __future__ import annotations

import base64
import json
import os
import random
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TypeVar

from tardis import files, records, store
from tardis.bundle.job import Job
from tardis.checkpoint.keys import SALT_SIZE, Keys
from tardis.checkpoint.manifest import GroupMember
from tardis.errors import Reason, StorageError
from tardis.group import state
from tardis.group.state import Group, Post
from tardis.linux.process import Deadline
from tardis.store.board import Board
from tardis.store.deadline import OnStore, with_deadline

T = TypeVar("T")
_VERSION = 1
# So many states stay. A writer that is further behind can create one again, which then counts for nothing.
_KEPT = 16
_PATIENCE = 30
_LIST_EVERY = 2
# Each salt seals one message.
_PURPOSE, _NONCE = b"group", bytes(12)


class Ledger(OnStore):
    def __init__(self, board: Board, keys: Keys) -> None:
        super().__init__(board.base, board.timeout)
        self.board, self.name, self._keys = board, board.name, keys

    def _warm_up(self) -> None:
        self.board._warm_up()

    @with_deadline
    def read(self) -> Group:
        return self._latest(self.board.names())

    def has_moved_on(self, group: Group) -> bool:
        """Cheaper than `read`, and may miss news that is old."""
        return self.board.read(f"state-{group.number + 1}") is not None

    @with_deadline
    def change(self, edit: Callable[[Group], Group]) -> Group:
        """Returns a state that `edit` leaves as it is, or has just made."""
        deadline, old = Deadline(_PATIENCE), self.read()
        while (new := edit(old)) != old:
            new = replace(new, number=old.number + 1, nonce=os.urandom(8).hex())
            self._put(name := f"state-{new.number}", new)
            is_ours, names = self._get(name, Group) == new, self.board.names()
            if is_ours and max(_numbers(names), default=0) < new.number + _KEPT:
                if not new.is_in_round:
                    self.board.remove([each for each in names if _is_outdated(each, new.number)])
                return new
            if not deadline.left:
                message = f"{self.board.location} kept changing for {_PATIENCE}s"
                raise StorageError(message, hint="Try again", reason=Reason.STORAGE_STALLED)
            time.sleep(random.uniform(0, deadline.elapsed / 4))
            old = self.read()
        return old

    @with_deadline
    def meet(self, group: Group, post: Post | None, seconds: float) -> Group:
        """Wait for a later state, and make it if every member has posted. Returns `group` if none has come.

        A member posts once to each state, and may wait on with None.
        """
        if post:
            self._put(_post_name(group, post.member.job), post)
        deadline, list_at = Deadline(seconds), 0.0
        while True:
            # The last to post sees all posts at once. The others list only in case that one has died.
            if deadline.elapsed >= list_at:
                list_at = deadline.elapsed + random.uniform(1, 2) * _LIST_EVERY
                if (now := self._advanced(group, self.board.names())).nonce != group.nonce:
                    return now
            elif self.has_moved_on(group):
                return self.read()
            if not deadline.left:
                return group
            time.sleep(min(0.02 + len(group.members) / 1000 + deadline.elapsed / 20, 0.5))

    @with_deadline
    def absent(self, group: Group) -> list[Job]:
        """The members that have not posted."""
        names = set(self.board.names())
        return [each.job for each in group.members if _post_name(group, each.job) not in names]

    def show(self, card: GroupMember) -> None:
        """Let those who talk to its address find it."""
        self._put(_card_name(card), card)

    def withdraw(self, card: GroupMember) -> None:
        self.board.remove([_card_name(card)])

    @with_deadline
    def cards(self, is_wanted: Callable[[str, str], bool]) -> list[GroupMember]:
        """`is_wanted` is given an address and a run. Their containers may have ended since."""
        names = (each for each in self.board.names() if each.startswith("card-") and each.count("-") == 2)
        found = (self._get(name, GroupMember) for name in names if is_wanted(*name.split("-")[1:]))
        return list(filter(None, found))

    @with_deadline
    def clear(self, group: Group) -> None:
        """Forget the group, unless it has changed. That state goes last, so that no earlier one counts."""
        names = [each for each in self.board.names() if not each.startswith("card-")]
        if self._latest(names).nonce == group.nonce:
            self.board.remove([each for each in names if each != f"state-{group.number}"])
            self.board.remove([f"state-{group.number}"] if group.number else [])

    def _latest(self, names: list[str]) -> Group:
        for _ in range(_KEPT):
            if not (number := max(_numbers(names), default=0)):
                return Group()
            if found := self._get(f"state-{number}", Group):
                return found
            names = self.board.names()
        raise StorageError(f"{self.board.location} lists a state that it does not have")

    def _advanced(self, group: Group, names: list[str]) -> Group:
        if max(_numbers(names), default=0) != group.number:
            return self._latest(names)
        wanted = [_post_name(group, each.job) for each in group.members]
        if not wanted or not {*wanted} <= {*names}:
            return group
        found = store.open_store(self.base, self.timeout).each(lambda name: self._get(name, Post), wanted)
        if len(posts := list(filter(None, found))) < len(wanted):
            return group
        return self.change(lambda now: state.advanced(now, posts) if now.nonce == group.nonce else now)

    def _put(self, name: str, value: object) -> None:
        content = records.dump(value)
        if key := self._keys.for_writing:
            salt, plain = os.urandom(SALT_SIZE), json.dumps(content).encode()
            sealed = salt + key.cipher(salt, _PURPOSE).encrypt(_NONCE, plain, self._place(name))
            content = {"key": key.id, "sealed": base64.b64encode(sealed).decode()}
        self.board.create(name, json.dumps({"version": _VERSION, **content}).encode())

    def _get(self, name: str, kind: type[T]) -> T | None:
        if (raw := self.board.read(name)) is None:
            return None
        where = f"{self.board.location}/{name}"
        try:
            if (value := files.parse_json(raw)).get("version") != _VERSION:
                message = f"{where} has a format that this Tardis does not read"
                raise StorageError(message, hint="Upgrade Tardis on this node", reason=Reason.NEWER_FORMAT)
            if key := self._keys.find(value.get("key")):
                from cryptography.exceptions import InvalidTag

                sealed = base64.b64decode(str(value.get("sealed")))
                cipher = key.cipher(sealed[:SALT_SIZE], _PURPOSE)
                try:
                    value = files.parse_json(cipher.decrypt(_NONCE, sealed[SALT_SIZE:], self._place(name)))
                except InvalidTag:
                    raise ValueError("it was not written there with the key that it names") from None
            return records.load(kind, value)
        except ValueError as error:
            hint = f"Stop the group, remove {self.board.location}, and run `tardis recover` on a member"
            raise StorageError(f"{where} is damaged: {error}", hint=hint, reason="path_refused") from None

    def _place(self, name: str) -> bytes:
        return json.dumps([self.board.namespace, self.name, name]).encode()


def _numbers(names: Iterable[str]) -> list[int]:
    return [int(each[6:]) for each in names if each.startswith("state-") and each[6:].isdecimal()]


def _is_outdated(name: str, latest: int) -> bool:
    kind, number, *_ = *name.split("-"), ""
    return number.isdecimal() and int(number) <= latest - {"state": _KEPT, "post": 1}.get(kind, latest + 1)


def _post_name(group: Group, job: Job) -> str:
    return f"post-{group.number}-{group.nonce}-{[each.job for each in group.members].index(job)}"


def _card_name(card: GroupMember) -> str:
    return f"card-{card.address}-{card.run}"
