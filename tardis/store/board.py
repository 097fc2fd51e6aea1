"""Where the members of a group meet. tests/store/test_contract.py holds each kind of store to it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection

from tardis.store.deadline import OnStore
from tardis.store.model import Location

MAX_SIZE = 64 << 20


class Board(OnStore, ABC):
    """Small objects that any node may add and remove, and that never change. It needs no claim."""

    def __init__(self, base: Location, timeout: float | None, namespace: str, name: str) -> None:
        super().__init__(base, timeout)
        self.namespace, self.name = namespace, name

    @property
    @abstractmethod
    def location(self) -> Location: ...

    @abstractmethod
    def names(self) -> list[str]:
        """With every object that was there throughout the call."""

    @abstractmethod
    def read(self, name: str) -> bytes | None:
        """None if it seems not to be there, which only `names` proves. Cheap enough to poll."""

    @abstractmethod
    def create(self, name: str, data: bytes) -> None:
        """Durably and in one step, unless that name is taken. Only reading it shows whose it is."""

    @abstractmethod
    def remove(self, names: Collection[str]) -> None: ...
