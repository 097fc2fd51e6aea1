"""The package's libraries that hide a CPU's features, for a node on which Tardis is installed with pip."""

import tempfile
from pathlib import Path

from deploy.package import cpuid


def install(node) -> None:
    with tempfile.TemporaryDirectory() as prefix:
        cpuid.compile_into(Path(prefix))
        for each in Path(prefix).glob("**/*.so"):
            node.write(f"/opt/tardis/{each.relative_to(prefix)}", each.read_bytes())
