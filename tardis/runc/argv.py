"""runc's command line: parsing it, and the rewrites that Tardis makes. All pure."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

DEFAULT_ROOT = "/run/runc"

# A trailing = marks an option that takes a value.
_GLOBAL = "root= log= log-format= rootless= criu= debug systemd-cgroup"
_CREATE = "bundle= console-socket= pidfd-socket= pid-file= no-pivot no-new-keyring preserve-fds="
_CRIU = (
    "image-path= work-path= tcp-established tcp-skip-in-flight link-remap ext-unix-sk shell-job file-locks "
    "manage-cgroups-mode= empty-ns= auto-dedup lazy-pages"
)
_RESTORE_ONLY = "detach no-subreaper lsm-profile= lsm-mount-context="
_GRAMMAR = {
    "create": _CREATE,
    "run": f"{_CREATE} detach keep no-subreaper",
    "restore": f"{_CRIU} {_RESTORE_ONLY} bundle= console-socket= pid-file= no-pivot",
    "checkpoint": f"{_CRIU} parent-path= leave-running status-fd= page-server= pre-dump",
    "start": "",
    "pause": "",
    "resume": "",
    "kill": "all",
    "delete": "force",
}
_EXEC = (
    "console-socket= pidfd-socket= cwd= env= tty user= additional-gids= process= detach pid-file= "
    "process-label= apparmor= no-new-privs cap= preserve-fds= cgroup= ignore-paused"
)
_OTHER_SUBCOMMANDS = "events exec features list ps spec state update"
_SHORT = {"b": "bundle", "d": "detach", "f": "force", "a": "all"}
_SHORT |= {"e": "env", "t": "tty", "u": "user", "g": "additional-gids", "p": "process", "c": "cap"}
_TRUE, _FALSE = ("1", "t", "T", "true", "True", "TRUE"), ("0", "f", "F", "false", "False", "FALSE")


class NotHandledError(Exception):
    """runc has to see this command line as it is."""


class UnparsableError(NotHandledError):
    """It may be meant for Tardis, but runc's grammar as we know it does not allow it."""


class Option(NamedTuple):
    name: str
    value: str | bool
    # As the caller spelled it.
    words: tuple[str, ...]


def option(name: str, value: object = True) -> Option:
    if value is True:
        return Option(name, True, (f"--{name}",))
    return Option(name, str(value), (f"--{name}", str(value)))


class Invocation(NamedTuple):
    global_options: tuple[Option, ...]
    subcommand: str
    options: tuple[Option, ...]
    id: str
    # What follows the id: kill's signal, or exec's command.
    operands: tuple[str, ...] = ()

    @property
    def global_words(self) -> list[str]:
        return [word for each in self.global_options for word in each.words]

    @property
    def argv(self) -> list[str]:
        options = [word for each in self.options for word in each.words]
        separator = ["--"] if self.id.startswith("-") else []
        return [*self.global_words, self.subcommand, *options, *separator, self.id, *self.operands]

    def value(self, name: str) -> str:
        found = self._last(name)
        return found if isinstance(found, str) else ""

    def values(self, name: str) -> list[str]:
        return [str(each.value) for each in self.options if each.name == name]

    def flag(self, name: str) -> bool:
        return self._last(name) is True

    def _last(self, name: str) -> str | bool | None:
        return {each.name: each.value for each in (*self.global_options, *self.options)}.get(name)

    @property
    def root(self) -> Path:
        return Path(os.path.abspath(self.value("root") or DEFAULT_ROOT))

    @property
    def namespace(self) -> str:
        return self.root.name or "runc"

    @property
    def bundle(self) -> Path:
        return Path(os.path.abspath(self.value("bundle")))

    @property
    def detached(self) -> bool:
        """Whether runc returns while the container lives."""
        return self.subcommand == "create" or self.flag("detach")

    def without(self, *names: str) -> Invocation:
        return self._replace(options=tuple(each for each in self.options if each.name not in names))

    def replacing(self, new: Option) -> Invocation:
        return self._replace(options=tuple(new if each.name == new.name else each for each in self.options))

    def leading(self, *options: Option) -> Invocation:
        """With `options` first, in place of any of the same names."""
        return self._replace(options=options + self.without(*(each.name for each in options)).options)


def parse(argv: Sequence[str]) -> Invocation:
    words = list(argv)
    global_options = _take_options(words, _GLOBAL)
    if not words or (subcommand := words.pop(0)) not in _GRAMMAR:
        raise NotHandledError
    options, operands = [], []
    while words and words[0] != "--":
        if _is_option(words[0]):
            options.append(_take_option(words, _GRAMMAR[subcommand]))
        else:
            operands.append(words.pop(0))
    operands += words[1:]
    if not 1 <= len(operands) <= (2 if subcommand == "kill" else 1):
        raise UnparsableError(f"{subcommand} takes one container id")
    if not re.fullmatch(r"[A-Za-z0-9_+.-]+", operands[0]) or operands[0] in (".", ".."):
        raise UnparsableError("runc does not allow this container id")
    return Invocation(global_options, subcommand, tuple(options), operands[0], tuple(operands[1:]))


def parse_exec(argv: Sequence[str]) -> Invocation:
    """Unlike the other subcommands, `exec` takes no option after the id."""
    words = list(argv)
    global_options = _take_options(words, _GLOBAL)
    if words[:1] != ["exec"]:
        raise NotHandledError
    del words[0]
    options = _take_options(words, _EXEC)
    if not words:
        raise NotHandledError
    return Invocation(global_options, "exec", options, words[0], tuple(words[1:]))


def guess(argv: Sequence[str]) -> Invocation:
    """The subcommand, id and known options of a command line that `parse` refuses. Never to be run."""
    words, options, operands = list(argv), [], []
    while words:
        if not _is_option(words[0]):
            operands.append(words.pop(0))
            continue
        with contextlib.suppress(NotHandledError):
            options.append(_take_option(words, " ".join((_GLOBAL, *_GRAMMAR.values()))))
    known = (word for word in operands if word in (*_GRAMMAR, *_OTHER_SUBCOMMANDS.split()))
    return Invocation((), next(known, ""), tuple(options), operands[-1] if operands else "")


def _is_option(word: str) -> bool:
    return word.startswith("-") and word not in ("-", "--")


def _take_options(words: list[str], grammar: str) -> tuple[Option, ...]:
    options = []
    while words and _is_option(words[0]):
        options.append(_take_option(words, grammar))
    if words[:1] == ["--"]:
        del words[0]
    return tuple(options)


def _take_option(words: list[str], grammar: str) -> Option:
    word = words.pop(0)
    name, equals, value = word[1:].removeprefix("-").partition("=")
    name = _SHORT.get(name, name)
    if name in ("h", "help", "v", "version"):
        raise NotHandledError
    if f"{name}=" in grammar.split():
        if equals:
            return Option(name, value, (word,))
        if words:
            return Option(name, words[0], (word, words.pop(0)))
    elif name in grammar.split() and (not equals or value in _TRUE + _FALSE):
        return Option(name, value not in _FALSE, (word,))
    raise UnparsableError(f"option --{name} is unknown or incomplete")


def as_restore(call: Invocation, image_path: Path, work_path: Path) -> Invocation:
    """The `restore` that stands in for a `create`, a `run`, or an engine's own `restore`."""
    # restore rejects these. The restored process has its own keyring and descriptors.
    kept = call.without("no-new-keyring", "preserve-fds", "pidfd-socket", "keep", "detach")
    detach = [option("detach")] if call.detached else []
    paths = option("image-path", image_path), option("work-path", work_path)
    return kept.leading(*detach, *paths)._replace(subcommand="restore")


def redirected(checkpoint: Invocation, image_path: Path, *, leave_running: bool) -> Invocation:
    """A `checkpoint` that writes its images and its log to `image_path`."""
    kept = checkpoint.without("work-path", "leave-running")
    return kept.leading(option("image-path", image_path), *([option("leave-running")] * leave_running))


def for_log(argv: Sequence[str]) -> list[str]:
    """`argv` without what follows `exec`, which holds a container's variables and commands."""
    words = list(argv)
    try:
        parse(words)
    except NotHandledError:
        if "exec" in words:
            return [*words[: words.index("exec") + 1], "..."]
    return words
