"""Tardis as a node has it: a cached virtual environment, and the checkout's code as of the node's start."""

import os
import shutil
import tomllib
from collections.abc import Callable
from pathlib import Path

from deploy.package.python import runtime_requirements
from integration.testbed import cache, debian
from integration.testbed.cache import CHECKOUT

VENV = Path("/opt/tardis")
TEST_TOOLS = ["moto[ec2,server]", "mfusepy", "pytest", "pytest-timeout", "hypothesis"]
ENTRY_POINT = """\
#!{venv}/bin/python
import sys
from {module} import {function}
sys.exit({function}())
"""


def _pyproject() -> dict:
    return tomllib.loads((CHECKOUT / "pyproject.toml").read_text())


def build_venv(run: Callable[..., object]) -> None:
    """Make the environment, given the `run` of a node that can reach a package index."""
    pip = [VENV / "bin/pip", "--no-cache-dir", "--disable-pip-version-check"]
    wheels = VENV / "wheels"  # lets a test install Tardis on a node that has no route out
    options = {"env": _index_settings(), "timeout": 1500}
    run("python3", "-m", "venv", VENV)
    run(*pip, "wheel", "--wheel-dir", wheels, "pip", "setuptools", *runtime_requirements(), **options)
    run(*pip, "install", "--find-links", wheels, *runtime_requirements(), *TEST_TOOLS, **options)


def _index_settings() -> dict[str, str]:
    names = ["PIP_INDEX_URL", "PIP_TRUSTED_HOST", "PIP_DEFAULT_TIMEOUT"]
    names += [case(f"{kind}_proxy") for kind in ("http", "https", "no") for case in (str.lower, str.upper)]
    settings = {name: os.environ[name] for name in names if name in os.environ}
    return {"PIP_CERT": "/etc/ssl/certs/ca-certificates.crt", **settings}


def add_tardis(venv_layer: Path, tree: Path) -> None:
    """Lay the checkout out in `tree` as installing its wheel would, without the seconds that takes.

    A copy, so that an edit never changes a test that is under way.
    """
    venv = VENV.relative_to("/")
    [site_packages] = (venv_layer / venv).glob("lib/python3*/site-packages")
    target = site_packages.relative_to(venv_layer) / "tardis"
    shutil.copytree(_compiled("/" / target), tree / target)
    pyproject = _pyproject()
    scripts = {
        Path(file).name: (CHECKOUT / file).read_text()
        for file in pyproject["tool"]["setuptools"]["script-files"]
    }
    for name, target in pyproject["project"]["scripts"].items():
        module, function = target.split(":")
        scripts[name] = ENTRY_POINT.format(venv=VENV, module=module, function=function)
    (tree / venv / "bin").mkdir(parents=True)
    (tree / "usr/local/bin").mkdir(parents=True)
    for name, text in scripts.items():
        (tree / venv / "bin" / name).write_text(text)
        (tree / venv / "bin" / name).chmod(0o755)
        (tree / "usr/local/bin" / name).symlink_to("../../.." / venv / "bin" / name)


def _compiled(installed_at: Path) -> Path:
    """The package with its bytecode, which each node would otherwise spend seconds on."""
    tops = CHECKOUT / "tardis", *(each for each in (CHECKOUT / "tardis").iterdir() if each.is_symlink())
    found = [
        path for top in tops for path in top.rglob("*") if path.is_file() and "__pycache__" not in path.parts
    ]
    content = sorted(
        (str(path.relative_to(CHECKOUT)), path.stat().st_mode, path.read_bytes()) for path in found
    )

    def build(directory: Path) -> None:
        ignored = shutil.ignore_patterns("__pycache__", ".*")
        shutil.copytree(CHECKOUT / "tardis", directory / "tardis", ignore=ignored)
        script = 'mount --bind "$1" "$2/mnt" && chroot "$2" python3 -IB -m compileall -qd "$3" /mnt/tardis'
        cache.run_tool("unshare", "--mount", "sh", "-c", script, "sh", directory, debian.root(), installed_at)

    return cache.cached("tardis", (debian.root(), content), build) / "tardis"
