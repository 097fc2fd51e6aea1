"""Tardis: a runc replacement that lets a container outlive its machine."""

from __future__ import annotations

import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec

__version__ = "0.1.0"


class _OldModules:
    """Last on sys.meta_path, so `compat` is loaded only when a module of ours is not found."""

    @staticmethod
    def find_spec(name: str, *_: object) -> ModuleSpec | None:
        if not name.startswith("tardis."):
            return None
        from tardis.compat import find_spec

        return find_spec(name)


def serve_old_names(module: str) -> None:
    """For a module that has lost some of its released names. `compat` is loaded when one is asked for."""

    def find(name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        from tardis.compat import old_name

        return old_name(module, name)

    vars(sys.modules[module])["__getattr__"] = find


sys.meta_path.append(_OldModules)
