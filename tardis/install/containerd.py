"""The runtime in containerd's config.toml. Only its CRI plugin, which serves the kubelet, needs one."""

from __future__ import annotations

import contextlib
import copy
import glob
import os
import re
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from tardis.install import host
from tardis.install.host import RUNTIME, WRAPPER

FILE = "etc/containerd/config.toml"
SHIM = "io.containerd.runc.v2"
COMMENT = "# Added by `tardis install`."
NEW_FILE = "version = 2\n"  # containerd 1.x and 2.x both read it.
# The CRI plugin's name in config versions 1, 2, and 3 to 4.
V1, V2, V3 = "cri", "io.containerd.grpc.v1.cri", "io.containerd.cri.v1.runtime"
NEWEST_VERSION = 4
_NAME_PLUGINS = "plugins", "disabled_plugins", "required_plugins"
BOM = "\ufeff"

Table = dict[str, Any]


def locate(root: Path) -> Path | None:
    """The file that the runtime belongs in, or None if the CRI plugin is disabled."""
    tables = _load(root)
    if any({V1, V2, V3} & set(_strings(table, "disabled_plugins")) for table in tables.values()):
        return None
    main = next(iter(tables))
    if _plugin(tables[main]) == V3:
        holders = [path for path, table in tables.items() if RUNTIME in _runtimes(table, V3)]
    else:
        # containerd 1.x does not merge a plugin's settings: the last file that has any replaces the rest.
        holders = [path for path, table in tables.items() if _at(table, "plugins").keys() & {V1, V2}]
    return holders[-1] if holders else main


def add(root: Path, text: str | None) -> str:
    """`text` with a runtime that is the user's runc runtime in all but its program."""
    text = NEW_FILE if text is None else _past_version_1(root, text)
    table = _parse(text)
    plugin = _plugin(table)
    main, *imported = (tables := _load(root)).values()
    if plugin != V3 and any(_plugin(each) == V3 and "version" in each for each in imported):
        raise ValueError(
            "it imports a file of a later version, which makes containerd ignore its own runtimes"
        )
    if next(iter(tables)) in generated_files(root) and RUNTIME not in _runtimes(main, plugin):
        raise ValueError("k3s and RKE2 write it anew at each start; add the runtime to their template")
    settings = _merged(root, plugin)
    runtimes = _at(settings, "runtimes")
    default = settings.get("default_runtime_name", "runc")
    models = (_at(runtimes, name) for name in ("runc", str(default)))
    model = next((each for each in models if each and each.get("runtime_type", SHIM) == SHIM), {})

    if RUNTIME in _runtimes(table, plugin):
        return _update(text, plugin, model)
    options = {**_at(model, "options"), "BinaryName": WRAPPER}
    new = {RUNTIME: {"runtime_type": SHIM, **model, "options": options}}
    if plugin != V3 and default == "runc" and "runc" not in runtimes:
        # In containerd 1.x a table of runtimes replaces the built-in one, and the default must be in it.
        new = {"runc": {"runtime_type": SHIM}, **new}
    return _append(text, _keys(plugin), new)


def remove(text: str) -> str:
    table = _parse(text)
    for plugin in (V1, V2, V3):
        if _at(_runtimes(table, plugin), RUNTIME, "options").get("BinaryName") == WRAPPER:
            text = _delete(text, [*_keys(plugin), RUNTIME])
    return text


def is_registered(text: str) -> bool:
    table = _parse(text)
    return host.is_wrapper(_at(_runtimes(table, _plugin(table)), RUNTIME, "options").get("BinaryName"))


def is_default(root: Path) -> bool:
    return any(_merged(root, plugin).get("default_runtime_name") == RUNTIME for plugin in (V1, V2, V3))


def _past_version_1(root: Path, text: str) -> str:
    """containerd 2 ignores the runtimes in a file of version 1, which a file without a version is."""
    main, *imported = _load(root).values()
    if _plugin(main) == V3 or main.get("version") == 2:
        return text
    # Only the names of plugins differ between the two versions.
    if imported or "version" in main or any(main.get(key) for key in _NAME_PLUGINS):
        raise ValueError("it is in config version 1; convert it to version 2 or 3")
    line = NEW_FILE.replace("\n", "\r\n") if "\r\n" in text else NEW_FILE
    return BOM * text.startswith(BOM) + line + text.removeprefix(BOM)


def _update(text: str, plugin: str, model: Table) -> str:
    """The user's changes to the runtime stay, but its cgroup driver must be the kubelet's, as runc's is."""
    keys = [*_keys(plugin), RUNTIME, "options"]
    options = _at(_parse(text), *keys)
    host.check_is_ours(options.get("BinaryName"))
    changes: Table = {} if options["BinaryName"] == WRAPPER else {"BinaryName": WRAPPER}
    driver = _at(model, "options").get("SystemdCgroup")
    if driver is not None and driver != options.get("SystemdCgroup", False):
        changes["SystemdCgroup"] = driver
    return _edit(text, lambda document: _make(document, keys).update(changes)) if changes else text


def _append(text: str, keys: list[str], runtimes: Table) -> str:
    nested = runtimes
    for key in reversed(keys):
        nested = {key: nested}
    ending = "" if text.endswith("\n") or not text else "\n"
    block = f"{ending}\n{COMMENT}\n{tomlkit.dumps(nested)}"
    appended = text + (block.replace("\n", "\r\n") if "\r\n" in text else block)
    return _edit(text, lambda document: _make(document, keys).update(runtimes), appended)


def _delete(text: str, keys: list[str]) -> str:
    # tomlkit would take along the comments that follow the table, though they introduce the next one.
    kept, inside = list[str](), False
    for line in text.split("\n"):
        with contextlib.suppress(ValueError):
            if line.lstrip().startswith("["):
                header = _parse(line.strip())
                inside = keys[-1] in _at(header, *keys[:-1])
        if line.strip() != COMMENT and (not inside or line.strip()[:1] in ("", "#")):
            kept.append(line)
        elif kept and not kept[-1].strip():
            kept.pop()
    return _edit(text, lambda document: _make(document, keys[:-1]).pop(keys[-1]), "\n".join(kept))


def _edit(text: str, change: Callable[[Any], object], preferred: str | None = None) -> str:
    """`preferred`, or else tomlkit's edit, provided that it means `text` after `change` and nothing else."""
    expected = _parse(text)
    change(expected)
    with contextlib.suppress(ValueError):
        if preferred is not None and _without_empty(_parse(preferred)) == _without_empty(expected):
            return preferred
    with contextlib.suppress(ValueError, TOMLKitError):
        document = tomlkit.parse(text.removeprefix(BOM))
        change(document)
        edited = BOM * text.startswith(BOM) + document.as_string()
        if _without_empty(_parse(edited)) == _without_empty(expected):
            return edited
    raise ValueError("its runtimes cannot be edited safely; write them as [tables], not as { inline } ones")


def _load(root: Path) -> dict[Path, Table]:
    """The main file and its imports, in the order in which containerd reads them."""
    # Docker may run a containerd of its own, from a file that it writes under /run at each start.
    given = host.option_values(root, "containerd", "--config", "-config", "-c")
    lasting = (name for name in given if not name.startswith(("/run/", "/var/run/")))
    main = next(iter(generated_files(root)), None) or root / next(lasting, FILE).lstrip("/")
    text = host.read_text(main)
    tables = {main: _parse(NEW_FILE if text is None else text)}
    queue = _imports(root, main, tables[main])
    while queue:
        if (path := queue.pop(0)) in tables:
            continue
        try:
            if (text := host.read_text(path)) is None:
                raise ValueError("no such file")
            tables[path] = _parse(text)
            queue += _imports(root, path, tables[path])
        except ValueError as error:
            raise ValueError(f"it imports {path}: {error}") from None
    return tables


def generated_files(root: Path) -> list[Path]:
    """There is one if k3s or RKE2 runs a containerd of its own."""
    return sorted(root.glob(f"var/lib/rancher/*/agent/{FILE}"))


def _imports(root: Path, parent: Path, table: Table) -> list[Path]:
    paths: list[Path] = []
    for name in map(os.path.normpath, _strings(table, "imports")):
        base, name = root if name.startswith("/") else parent.parent, name.lstrip("/")
        names = sorted(glob.glob(name, root_dir=base, include_hidden=True)) if "*" in name else [name]
        paths += (Path(os.path.normpath(base / each)) for each in names)
    return paths


def _merged(root: Path, plugin: str) -> Table:
    merged: Table = {}
    tables = list(_load(root).values())
    converts = _plugin(tables[0]) != V3 or (len(tables) > 1 and _converts_imports(root))
    for table in tables:
        _merge(merged, _at(table, *_keys(_plugin(table) if converts and "version" in table else plugin)[:-1]))
    return merged


def _converts_imports(root: Path) -> bool:
    """containerd 2.0 to 2.2 ignore the CRI settings of an import of an older version than theirs."""
    found = re.search(r" v?(\d+)\.(\d+)\.", host.version_of(root, "containerd"))
    return bool(found and (int(found[1]), int(found[2])) >= (2, 3))


def _merge(target: Table, source: Table) -> None:
    for key, value in source.items():
        if isinstance(value, dict) and isinstance(target.get(key), dict):
            _merge(target[key], value)
        else:
            target[key] = copy.deepcopy(value)


def _plugin(table: Table) -> str:
    version = table.get("version", 1)
    if type(version) is not int or not 0 <= version <= NEWEST_VERSION:
        raise ValueError(f"it has version = {version!r}, not a number from 1 to {NEWEST_VERSION}")
    if version <= 1:  # An import often has no version line of its own.
        return next((name for name in (V3, V2) if name in _at(table, "plugins")), V1)
    return V2 if version == 2 else V3


def _keys(plugin: str) -> list[str]:
    return ["plugins", plugin, "containerd", "runtimes"]


def _runtimes(table: Table, plugin: str) -> Table:
    return _at(table, *_keys(plugin))


def _at(table: Table, *keys: str) -> Table:
    for key in keys:
        if not isinstance(table := table.get(key, {}), dict):
            raise ValueError(f"{key} is not a table")
    return table


def _make(table: Any, keys: Sequence[str]) -> Any:
    for key in keys:
        if key not in table:
            table[key] = {}
        table = table[key]
    return table


def _strings(table: Table, key: str) -> list[str]:
    value = table.get(key, [])
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise ValueError(f"{key} is not a list of strings")
    return value


def _without_empty(table: Table) -> Table:
    items = ((key, _without_empty(item) if isinstance(item, dict) else item) for key, item in table.items())
    return {key: item for key, item in items if item != {}}


def _parse(text: str) -> Table:
    host.check_utf8(text)
    try:
        return tomllib.loads(text.removeprefix(BOM))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"it is not TOML: {error}") from None
