"""The reporter's work on stores and containers, in a process of its own, since that work forks.

It reads one JSON object, which names an action, and prints its outcome.
"""

from __future__ import annotations

import json
import os
import sys
from typing import Any


def main(order: dict[str, Any]) -> object:
    # Before the imports, which are most of the work. News comes just when jobs need the cores.
    os.nice(0 if "run" in order else 10)
    from tardis import log
    from tardis.errors import TardisError
    from tardis.kubernetes import views
    from tardis.node.context import Node

    log.setup(node := Node.load(), "reporter")
    if "run" not in order:
        return views.look(order["look"], node) if "look" in order else views.sweep(node)
    from tardis.kubernetes import actions

    try:
        base, name, action, argument = order["run"]
        return actions.run(base, name, action, argument, node)
    except (TardisError, OSError) as error:
        return {"error": str(error)}


if __name__ == "__main__":
    print(json.dumps(main(json.load(sys.stdin))))
