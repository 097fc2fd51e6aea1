"""Debian roots, from mmdebstrap."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from deploy.package.cache import run_tool

# The CRIU of Debian 12 and 13 cannot dump a process on current kernels.
SUITE = "forky"
KEYRINGS = Path("usr/share/keyrings")
KEYRING = KEYRINGS / "debian-archive-keyring.gpg"


def install(suite: str, target: Path, packages: Sequence[str], *, with_docs: bool = False) -> None:
    """Make `target` a root that has apt and those packages."""
    left_out = ["/usr/share/locale/*/*"] if with_docs else ["/usr/share/doc/*", "/usr/share/locale/*/*"]
    with tempfile.TemporaryDirectory() as scratch:
        _mmdebstrap(suite, target, "apt", packages, _current_keyring(Path(scratch)), left_out)


def extract(suite: str, target: Path, packages: Sequence[str]) -> None:
    """Only unpack those packages, and what they depend on."""
    _mmdebstrap(suite, target, "extract", packages, "/" / KEYRING, [])


def _current_keyring(scratch: Path) -> Path:
    """Ubuntu's copy of Debian's keys may be too old for SUITE, yet vouch for a release with newer ones."""
    if any(("/" / KEYRINGS).glob("debian-archive-trixie-automatic.*")):
        return "/" / KEYRING
    scratch.chmod(0o755)  # apt checks signatures as an unprivileged user
    extract("bookworm", scratch / "keys", ["debian-archive-keyring"])
    return scratch / "keys" / KEYRING


def _mmdebstrap(
    suite: str, target: Path, variant: str, packages: Sequence[str], keyring: Path, left_out: list[str]
) -> None:
    # A mirror that serves a snapshot has expired Release files, and the host's apt knows whether to mind.
    host_policy = run_tool("apt-config", "dump", "--format", "%v", "Acquire::Check-Valid-Until") or "true"
    run_tool(
        *("unshare", "--mount"),  # what mmdebstrap mounts goes with it, however it ends
        "mmdebstrap",
        f"--variant={variant}",
        f"--keyring={keyring}",
        f"--include={','.join(packages)}",
        f'--aptopt=Acquire::Check-Valid-Until "{host_policy}"',
        '--aptopt=Acquire::Retries "3"',
        "--dpkgopt=force-unsafe-io",
        *(f"--dpkgopt=path-exclude={pattern}" for pattern in left_out),
        suite,
        target,
    )
