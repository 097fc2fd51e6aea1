"""What `tardis install` found and left at each path, so that `tardis uninstall` can put it back."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tardis import files
from tardis.install.host import Content, InstallError, Link

# Not under state_dir, which may change between the two commands.
FILE = "var/lib/tardis/install.json"
VERSION = 1


@dataclass(frozen=True)
class ReceiptLine:
    engine: str
    original: Content
    written: Content


@dataclass(frozen=True)
class Receipt:
    entries: dict[Path, ReceiptLine] = field(default_factory=dict)
    directories: frozenset[Path] = frozenset()


def load(root: Path) -> Receipt:
    try:
        stored = files.read_json(root / FILE, limit=64 << 20)
        if stored["version"] != VERSION:
            raise InstallError(f"{root / FILE} was written by a newer Tardis", hint="Use that version")
        entries = {
            Path(path): ReceiptLine(entry["engine"], _decode(entry["original"]), _decode(entry["written"]))
            for path, entry in stored["entries"].items()
        }
        return Receipt(entries, frozenset(map(Path, stored["directories"])))
    except FileNotFoundError:
        return Receipt()
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        hint = "Delete it: uninstall then still removes what is plainly Tardis's"
        raise InstallError(f"{root / FILE} is damaged ({error})", hint=hint) from None


def save(root: Path, record: Receipt) -> None:
    if not record.entries:
        (root / FILE).unlink(missing_ok=True)
        return
    entries = {
        str(path): {"engine": it.engine, "original": _encode(it.original), "written": _encode(it.written)}
        for path, it in record.entries.items()
    }
    directories = sorted(map(str, record.directories))
    (root / FILE).parent.parent.mkdir(parents=True, exist_ok=True)
    files.make_private_directory((root / FILE).parent)
    files.write_json(root / FILE, {"version": VERSION, "entries": entries, "directories": directories})


def _encode(content: Content) -> object:
    return {"link": content.target} if isinstance(content, Link) else content


def _decode(value: Any) -> Content:
    return value if value is None or isinstance(value, str) else Link(value["link"])
