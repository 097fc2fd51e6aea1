"""The command line of tardis-hook-workdir.

runc reads config.json before any hook runs, so `add` has to come first. The wrapper makes the same edit.
"""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from tardis import log, settings, units
from tardis.bundle import config, edits
from tardis.errors import ConfigError, StorageError
from tardis.hooks import common
from tardis.linux import libc, mounts

NAME = edits.WORKDIR_HOOK


def main() -> int:
    parser = argparse.ArgumentParser(NAME, description="An OCI hook that gives a container a work directory.")
    parser.add_argument(
        "stage",
        choices=["add", "remove", "prestart", "poststop"],
        help="add and remove edit config.json; prestart checks the mount; poststop releases it",
    )
    parser.add_argument("--source", type=Path, help="the directory on the host")
    parser.add_argument("--destination", type=units.absolute_path, help="where the container sees it")
    parser.add_argument("--previous-cwd", help="set by add, for remove")
    parser.add_argument("--bundle", type=Path, help="in place of the OCI state on standard input")
    arguments = parser.parse_args()
    if arguments.stage != "remove" and not (arguments.source and arguments.destination):
        parser.error(f"{arguments.stage} needs --source and --destination")

    def work(bundle: Path, state: dict[str, Any]) -> None:
        if arguments.stage == "remove":
            config.edit(bundle, edits.remove_workdir, settings.load().oci_schema)
        elif arguments.stage == "add":
            _add(bundle, arguments.source.absolute(), arguments.destination)
        elif arguments.stage == "prestart":
            _check(config.read(bundle), state, arguments.source, arguments.destination)
        else:
            _release(bundle, arguments.destination)

    return common.run(NAME, arguments.bundle, work)


def _add(bundle: Path, source: Path, destination: str) -> None:
    replaced = []
    edited = config.edit(
        bundle,
        lambda spec: replaced.append(edits.add_workdir(spec, source, destination)),
        settings.load().oci_schema,
    )
    if not source.exists():
        source.mkdir(parents=True)
        if os.geteuid() == 0:
            os.chown(source, *edited.host_user())
    if replaced[0]:
        log.warning("workdir.cwd_replaced", message := f"the cwd was {replaced[0]} and is now {destination}")
        print(f"{NAME}: warning: {message!a}", file=sys.stderr)


def _check(bundle: config.Bundle, state: dict[str, Any], source: Path, destination: str) -> None:
    mounted = bundle.bind_source(destination) == source and source.is_dir()
    # In a restore, whose status is "stopped", CRIU makes the mounts after this hook.
    if mounted and state.get("status") == "creating" and state.get("pid"):
        below = [
            each.point for each in mounts.table(state["pid"]) if each.point.is_relative_to(bundle.rootfs)
        ]
        mounted = any(_is(source, Path(f"/proc/{state['pid']}/root{point}")) for point in below)
    if not mounted:
        raise StorageError(f"{source} is not mounted at {destination}", hint=f"Run `{NAME} add` before runc")


def _is(source: Path, other: Path) -> bool:
    try:
        return source.samefile(other)
    except OSError:
        return False


def _release(bundle: Path, destination: str) -> None:
    """The mount ends with the container's namespace, unless it has propagated to the host's."""
    try:
        point = config.read(bundle).rootfs / destination.lstrip("/")
    except ConfigError:
        return
    if any(each.point == point for each in mounts.table()):
        libc.detach_mount(point)
