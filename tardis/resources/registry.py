"""Every resource, in the order in which each step calls them."""

from __future__ import annotations

from tardis.resources.base import Resource
from tardis.resources.bind_mounts import BindMounts
from tardis.resources.connections import Connections
from tardis.resources.namespaces import Namespaces
from tardis.resources.open_files import OpenFiles
from tardis.resources.processes import ExecProcesses
from tardis.resources.trees import Trees
from tardis.resources.watches import Watches


def resources() -> list[Resource]:
    # The work directory comes before the layer, whose rollback fails if the engine has unmounted it.
    return [ExecProcesses(), BindMounts(), Connections(), Watches(), Namespaces(), OpenFiles(), Trees()]
