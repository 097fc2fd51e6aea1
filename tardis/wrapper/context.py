"""One intercepted call, and the ways in which it can end."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from tardis import log
from tardis.node.context import Node
from tardis.node.record import Container, Record
from tardis.node.state import State
from tardis.runc import binary
from tardis.runc.argv import Invocation
from tardis.runc.call import Runc


@dataclass(frozen=True)
class Context:
    words: list[str]
    call: Invocation
    real_runc: Path
    node: Node

    @property
    def container(self) -> Container:
        return Container(self.call.root, self.call.id)

    @property
    def state(self) -> State:
        return self.node.state

    @property
    def runc(self) -> Runc:
        return Runc.like(self.real_runc, self.call)

    def intercept(self) -> None:
        log.info("call.intercepted", f"runc {self.call.subcommand}", argv=self.words)

    def record(self) -> Record:
        """The container's record. Without one the call is not Tardis's, and goes to runc."""
        if not (record := self.state.load(self.container)):
            self.pass_through(handled=False)
        log.bind(**record.log_fields())
        self.intercept()
        return record

    def pass_through(self, *, handled: bool = True) -> NoReturn:
        if handled or self.node.log_all_calls:
            log.info("call.passed", f"runc {self.call.subcommand} runs as it was called", argv=self.words)
        binary.hand_over(self.real_runc, self.words)

    def skip(self, why: str) -> int:
        log.info("call.skipped", f"runc {self.call.subcommand} is skipped: {why}", argv=self.words)
        return 0
