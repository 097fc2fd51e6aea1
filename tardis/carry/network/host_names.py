"""The host names that a job has had. It may have remembered any of them, so they go on resolving.

The engine writes its /etc/hosts anew at times of its own. So the container gets a copy, with our lines added.
"""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from tardis import files
from tardis.bundle.config import Bundle
from tardis.carry import details
from tardis.carry.base import Repair
from tardis.carry.network import addresses
from tardis.carry.process import namespaces
from tardis.carry.situation import Restoring, Saving
from tardis.criu import image_file, steering
from tardis.node.record import Record
from tardis.records import stored

_DETAILS, _HOSTS, _COPY = "host-names", "/etc/hosts", "tardis-hosts"
_OURS = "# an earlier name of this job, kept by Tardis"
_MEMBERS = "# a member of this job's group, kept by Tardis"
# Until the container's new address is known.
_MEANWHILE = "127.0.0.1"
_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,252}")
_IPV4 = re.compile(r"[0-9.]{7,15}")
_MAX_NAMES, _MAX_SIZE = 64, 16 << 20


@stored("names")
class Names(NamedTuple):
    names: tuple[str, ...]


class HostNames(Repair):
    def edit_images(self, saving: Saving) -> None:
        if not (engines := _engines_file(saving.bundle)) or not namespaces.has_own_network(saving.pid):
            return
        saved = (dict(image_file.decode(image_file.read(it)[0]))[1] for it in saving.images.glob("utsns-*"))
        now = [os.fsdecode(name) if isinstance(name, bytes) else "" for name in saved]
        names = _beside(engines, [*now, str(saving.bundle.spec.get("hostname", ""))])
        if names := _valid([*names, *(name for _, name in _earlier(saving.bundle))]):
            details.write(saving.images, _DETAILS, Names(tuple(names)))

    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        bundle, then = restoring.bundle, details.read(restoring.images, _DETAILS, Names)
        (copy := bundle.path / _COPY).unlink(missing_ok=True)
        if then and (engines := _engines_file(bundle)) and (option := steering.external_mount(_HOSTS, copy)):
            listed = (name for _, *line in _entries(_read(engines)) for name in line)
            known = {bundle.spec.get("hostname"), *listed}
            if names := [name for name in _valid(then.names) if name not in known]:
                kept = addresses.used(restoring.images)
                address = next(filter(_IPV4.fullmatch, kept.addresses), None) if kept else None
                import shutil

                shutil.copy2(engines, copy)  # With its SELinux label.
                os.chown(copy, engines.stat().st_uid, engines.stat().st_gid)
                _write(bundle, engines, [(address or _MEANWHILE, name) for name in names])
                restoring.options.append(option)
        yield

    def before_start(self, record: Record, bundle: Bundle) -> None:
        """Docker adds the container's own line between its create and its start."""
        if (earlier := _earlier(bundle)) and (engines := _engines_file(bundle)):
            _write(bundle, engines, earlier)


def present(bundle: Bundle) -> list[str]:
    """The names that the engine has given the container."""
    if not (engines := _engines_file(bundle)):
        return []
    # A pod's own name is its sandbox's, and a thread cannot ask for that.
    own = bundle.spec.get("hostname") or bundle.variables.get("HOSTNAME", "")
    return _valid(_beside(engines, [str(own)]))


def add_members(record: Record, bundle: Bundle, names: Sequence[tuple[str, str]]) -> None:
    """Have the names of other members lead to these addresses, in place of any that were added before."""
    if not (engines := _engines_file(bundle)):
        return
    # A file that the container's owner has mounted there is not ours to change.
    is_the_engines = {record.container.id, record.pod and record.pod.uid} & {*engines.parts}
    is_copied = record.restored_at and (bundle.path / _COPY).exists()
    if not (path := bundle.path / _COPY if is_copied else engines if is_the_engines else None):
        return
    text = _read(path)
    lines = [line for line in text.splitlines() if not line.endswith(_MEMBERS)]
    valid = ((address, name) for address, name in names if _IPV4.fullmatch(address) and _NAME.fullmatch(name))
    lines += [f"{address}\t{name}\t{_MEMBERS}" for address, name in dict.fromkeys(valid)]
    if lines != text.splitlines():
        _overwrite(path, "".join(f"{line}\n" for line in lines))


def _beside(engines: Path, names: Sequence[str]) -> list[str]:
    """A pod with a subdomain has its full name on the same line."""
    return [name for _, *line in _entries(_read(engines)) if {*names} & {*line} for name in line]


def _overwrite(path: Path, text: str) -> None:
    """In place, since it may be mounted."""
    with path.open("r+b") as file:
        file.write(os.fsencode(text))
        file.truncate()


def _engines_file(bundle: Bundle) -> Path | None:
    source = bundle.bind_source(_HOSTS)
    return source if source and source.is_file() and "uts" in bundle.namespaces else None


def _write(bundle: Bundle, engines: Path, earlier: Sequence[tuple[str, str]]) -> None:
    text, joined = _read(engines), bundle.namespaces["uts"]
    name = namespaces.hostname(joined) if joined else bundle.spec.get("hostname")
    new = next((address for address, *line in _entries(text) if name in line), _MEANWHILE)
    ours = "".join(
        f"{new if address == _MEANWHILE else address}\t{each}\t{_OURS}\n" for address, each in earlier
    )
    _overwrite(bundle.path / _COPY, f"{text.rstrip()}\n{ours}")


def _earlier(bundle: Bundle) -> list[tuple[str, str]]:
    lines = [line for line in _read(bundle.path / _COPY).split("\n") if line.endswith(_OURS)]
    return [(entry[0], entry[1]) for entry in _entries("\n".join(lines))]


def _entries(text: str) -> list[list[str]]:
    return [words for line in text.split("\n") if len(words := line.partition("#")[0].split()) > 1]


def _read(path: Path) -> str:
    with contextlib.suppress(FileNotFoundError), files.open_regular(path, follow=True) as file:
        return os.fsdecode(file.read(_MAX_SIZE))
    return ""


def _valid(names: Sequence[str]) -> list[str]:
    """The job's first name comes last, and is the likeliest to be remembered."""
    unique = list(dict.fromkeys(filter(_NAME.fullmatch, names)))
    return unique if len(unique) <= _MAX_NAMES else unique[: _MAX_NAMES // 2] + unique[-_MAX_NAMES // 2 :]
