"""What an `exec` asks for, and whether a command that already runs is the same one."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from tardis import files, records, units
from tardis.bundle.config import Bundle, Spec
from tardis.checkpoint import own_names, variables
from tardis.errors import Reason, RefusedError
from tardis.records import stored
from tardis.runc.argv import Invocation

SWITCH = "TARDIS_SAVE_EXEC"
_VERSION = 1


@stored("words cwd user has_terminal variables own_names")
class Label(NamedTuple):
    """What a keeper's file says of its command. As in a manifest, it has only digests of the variables."""

    words: tuple[str, ...]
    cwd: str
    user: str
    has_terminal: bool
    variables: dict[str, str]
    own_names: dict[str, str]

    def encode(self) -> bytes:
        return json.dumps({"version": _VERSION, **records.dump(self)}).encode()

    @classmethod
    def decode(cls, raw: bytes) -> Label:
        """Raises ValueError for what no release has written."""
        if (value := files.parse_json(raw)).get("version", _VERSION) != _VERSION:
            message = "an exec'd command in the container was started by a later version of Tardis"
            raise RefusedError(message, hint="Upgrade Tardis", reason=Reason.NEWER_FORMAT)
        return records.load(cls, value)


@dataclass(frozen=True)
class Command:
    # The container's bundle, with the exec's process in place of its own.
    bundle: Bundle
    user: str

    @classmethod
    def of(cls, call: Invocation, given: Spec | None, container: Bundle) -> Command:
        """`given` is from `--process`. Without it runc changes the container's own by the options."""
        process = given or container.process | {
            "args": list(call.operands),
            "cwd": call.value("cwd") or container.process.get("cwd"),
            "env": [*(container.process.get("env") or ()), *call.values("env")],
            "terminal": call.flag("tty"),
        }
        ids = process.get("user") or {}
        user = (not given and call.value("user")) or f"{ids.get('uid', 0)}:{ids.get('gid', 0)}"
        return cls(Bundle(container.path, container.spec | {"process": process}), user)

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(self.bundle.process.get("args") or ())

    @property
    def has_terminal(self) -> bool:
        return bool(self.bundle.process.get("terminal"))

    def wish(self) -> bool | None:
        """What its variable says. `ctr` and `kubectl` can set one only by `env NAME=VALUE COMMAND`."""
        text = self.bundle.variables.get(SWITCH, "")
        for word in self.words[1:] if self.words and os.path.basename(self.words[0]) == "env" else ():
            name, equals, value = word.partition("=")
            if not equals:
                break
            text = value if name == SWITCH else text
        try:
            return units.switch(units.tidy(text)) if units.tidy(text) else None
        except ValueError as error:
            raise RefusedError(f"{SWITCH}={text!r}: {error}", reason="bad_variable") from None

    def places(self) -> list[str]:
        """Where its program may be. Like runc, this takes no relative directory from PATH."""
        name, directories = self.words[0], self.bundle.variables.get("PATH", "").split(":")
        return [name] if "/" in name else [os.path.join(it, name) for it in directories if it.startswith("/")]

    @cached_property
    def label(self) -> Label:
        cwd, digests = str(self.bundle.process.get("cwd")), variables.digests(self.bundle.variables)
        return Label(self.words, cwd, self.user, self.has_terminal, digests, own_names.in_use(self.bundle))

    def differences(self, then: Label, ignored: tuple[str, ...]) -> list[str] | None:
        """From an earlier exec of the same words, by a restore's rules. None if the words are others."""
        now = self.label
        compared = variables.Comparison(
            then.variables, then.own_names, self.bundle.variables, now.own_names, ignored
        )
        if len(then.words) != len(now.words) or not all(map(compared.is_same_word, then.words, now.words)):
            return None
        same = {"directory": then.cwd == now.cwd, "user": then.user == now.user}
        same["terminal"] = then.has_terminal == now.has_terminal
        return [*(f"the {it}" for it, is_same in same.items() if not is_same), *compared.by_the_owner()]
