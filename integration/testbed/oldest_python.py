"""The oldest Python that Tardis supports, as Debian 12 builds it, with Tardis's dependencies as wheels."""

import tempfile
from pathlib import Path

from deploy.package.debian import extract
from deploy.package.python import runtime_requirements
from integration.testbed import cache, debian, install
from integration.testbed.node import builder

VERSION = "3.11"
SUITE = "bookworm"
PREFIX = Path(f"/opt/python{VERSION}")
PYTHON = PREFIX / f"bin/python{VERSION}"
WHEELS = PREFIX / "wheels"


def layer() -> Path:
    """A layer for a node, with PYTHON and WHEELS."""
    requirements = ["pip", "setuptools", *runtime_requirements()]

    def build(target: Path) -> None:
        prefix = target / PREFIX.relative_to("/")
        with tempfile.TemporaryDirectory(dir=target) as scratch:
            Path(scratch).chmod(0o755)
            root = Path(scratch, "root")
            extract(SUITE, root, [f"python{VERSION}-venv"])
            for part in ("bin", "lib"):
                (prefix / part).mkdir(parents=True)
                (root / "usr" / part / PYTHON.name).rename(prefix / part / PYTHON.name)
        with builder({prefix: PREFIX}) as node:
            node.run(PYTHON, "-m", "venv", "/tmp/venv", timeout=600)
            pip = "/tmp/venv/bin/pip", "--no-cache-dir", "--disable-pip-version-check"
            options = {"env": install._index_settings(), "timeout": 1500}
            node.run(*pip, "wheel", "--wheel-dir", WHEELS, *requirements, **options)

    return cache.cached("oldest-python", (SUITE, VERSION, debian.root(), requirements), build)
