"""conda-forge's Python, Tardis's dependencies, and Tardis."""

import json
import os
import platform
import shutil
import tomllib
from pathlib import Path

from deploy.package import INSIDE, PREFIX, cache, conda
from deploy.package.cache import CHECKOUT

VERSION = "3.14"
LIBRARY = f"lib/python{VERSION}"
# The oldest glibc of a node. pip would otherwise choose wheels for this machine's.
_PLATFORMS = "manylinux_2_28", "manylinux_2_26", "manylinux_2_17", "manylinux2014"
_UNUSED = (
    *(
        "include",
        "share",
        "man",
        "sbin",
        "conda-meta",
        "compiler_compat",
        "*-conda*",
        "bin/[!p]*",
        "bin/p[!y]*",
    ),
    *("bin/pydoc*", "bin/*-config", "lib/*.a", "lib/*tcl*", "lib/*tk*", "lib/tdbc*", "lib/thread*"),
    *("lib/pkgconfig", "lib/cmake", "lib/libpython*", "lib/libicu*", "lib/*sqlite*", "lib/lib*san*"),
    *(f"{LIBRARY}/{name}" for name in ("test", "idlelib", "tkinter", "turtle*", "ensurepip", "config-*")),
    *(f"{LIBRARY}/{name}" for name in ("pydoc_data", "lib-dynload/_test*", "site-packages/*")),
)
_AWS_SERVICES = "ec2", "sts", "sso", "sso-oidc", "signin"
_SOURCES = "pyproject.toml", "README.md", "tardis", "hooks", "schemas"


def runtime_requirements() -> list[str]:
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    extras = (
        each for name, some in project["optional-dependencies"].items() if name != "dev" for each in some
    )
    return sorted([*project["dependencies"], *extras])


def runtime_layer() -> Path:
    def build(directory: Path) -> None:
        top = shutil.copytree(_environment(), directory / INSIDE, symlinks=True)
        for record in (json.loads(path.read_text()) for path in top.glob("conda-meta/*.json")):
            notices = top / "licences/conda-forge" / f"{record['name']}-{record['version']}"
            notices.mkdir(parents=True)
            (notices / "LICENCE-NAME").write_text(f"{record.get('license')}\n")
            if (texts := Path(record["link"]["source"], "info/licenses")).exists():
                shutil.copytree(texts, notices, dirs_exist_ok=True)
        for path in [path for pattern in _UNUSED for path in top.glob(pattern)]:
            cache.remove(path)
        platforms = [f"--platform={each}_{platform.machine()}" for each in _PLATFORMS]
        packages = top / LIBRARY / "site-packages"
        _pip("--only-binary=:all:", *platforms, f"--target={packages}", *runtime_requirements())
        services = [each for each in packages.glob("botocore/data/*/") if each.is_dir()]
        cache.run_tool(
            "rm", "-rf", packages / "bin", *(each for each in services if each.name not in _AWS_SERVICES)
        )
        _python("-m", "compileall", "-qq", "-j0", top / LIBRARY)
        pack(directory)

    inputs = _environment(), runtime_requirements(), _PLATFORMS, _UNUSED, _AWS_SERVICES
    return cache.cached("package-runtime", inputs, build) / "layer.tar"


def tardis_layer(name: str) -> Path:
    paths = [path for top in _SOURCES for path in (CHECKOUT / top, *(CHECKOUT / top).rglob("*"))]
    files = [path for path in paths if path.is_file() and "__pycache__" not in path.parts]
    content = sorted((str(path.relative_to(CHECKOUT)), path.read_bytes()) for path in files)

    def build(directory: Path) -> None:
        (source := directory / "source").mkdir()
        cache.run_tool("cp", "-a", *(CHECKOUT / each for each in _SOURCES), source)
        _pip("--no-deps", "--no-index", "--no-build-isolation", f"--prefix={directory / INSIDE}", source)
        for script in (directory / INSIDE / "bin").glob("tardis*"):
            if "import sys" in (text := script.read_text()):
                script.write_text(f"#!{PREFIX}/bin/python\n{text[text.index('import sys') :]}")
        for record in (directory / INSIDE).glob("**/direct_url.json"):
            record.unlink()
        (directory / INSIDE / "build-id").write_text(f"{os.urandom(16).hex()}\n")
        cache.remove(source)
        pack(directory)

    return cache.cached("package-tardis", (runtime_layer(), content, name), build) / "layer.tar"


def pack(directory: Path) -> None:
    """Turn the files below INSIDE into layer.tar. Nobody but root may change them."""
    owners = "--owner=0", "--group=0", "--numeric-owner", "--mode=go-w,a+rX"
    cache.run_tool("tar", "-C", directory, *owners, "-cf", directory / "layer.tar", INSIDE)
    cache.remove(directory / INSIDE.parts[0])


def _environment() -> Path:
    packages = f"python={VERSION}", "pip", "setuptools"

    def build(directory: Path) -> None:
        conda.create(directory / "environment", f"--relocate-prefix={PREFIX}", *packages)

    return cache.cached("package-python", (packages, PREFIX), build) / "environment"


def _pip(*arguments: str | Path) -> None:
    _python("-m", "pip", "install", "--quiet", "--disable-pip-version-check", *arguments)


def _python(*arguments: str | Path) -> None:
    # Isolated, so that bytecode goes beside its source whatever the environment says.
    cache.run_tool("env", "--unset=PYTHONPYCACHEPREFIX", _environment() / "bin/python", "-I", *arguments)
