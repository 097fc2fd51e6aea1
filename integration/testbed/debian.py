"""The Debian root that every node starts from."""

import tempfile
from pathlib import Path

from integration.testbed.cache import cached, remove, run_tool

# The CRIU of Debian 12 and 13 cannot dump a process on current kernels.
SUITE = "forky"
ENGINES = "criu runc crun containerd docker.io docker-cli podman containernetworking-plugins checkpointctl"
PYTHON = "python3 python3-venv python3-pip pipx git ca-certificates golang-github-opencontainers-specs-dev"
WORKLOADS = "busybox-static redis-server postgresql nginx default-jdk-headless nodejs"
OPERATIONS = "rsyslog logrotate systemd promtool"
NETWORK = "iproute2 iptables nftables conntrack curl"
TOOLS = "procps e2fsprogs attr acl zstd strace fuse3 util-linux mount libcap2-bin kmod tini"
PACKAGES = sorted(f"{ENGINES} {PYTHON} {WORKLOADS} {OPERATIONS} {NETWORK} {TOOLS}".split())
STOCK_SUITE = "bookworm"
STOCK_PACKAGES = ["containerd", "runc", "docker.io", "criu", "iproute2", "procps", "mount", "tini"]

KEYRINGS = Path("usr/share/keyrings")
KEYRING = KEYRINGS / "debian-archive-keyring.gpg"


def root() -> Path:
    """Return the root, building it on first use. It is shared: never write to it."""
    return cached("root", (SUITE, PACKAGES), _build)


def stock() -> Path:
    """Debian 12 with its own engines and CRIU."""

    def build(target: Path) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            _mmdebstrap(STOCK_SUITE, target, "apt", STOCK_PACKAGES, _current_keyring(Path(scratch)))

    return cached("root", (STOCK_SUITE, STOCK_PACKAGES), build)


def _build(target: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        _mmdebstrap(SUITE, target, "apt", PACKAGES, _current_keyring(Path(scratch)))
    # Installing PostgreSQL makes a database that no test uses and every node would have to copy.
    remove(target / "var/lib/postgresql")


def _current_keyring(scratch: Path) -> Path:
    """Ubuntu's copy of Debian's keys may be too old for SUITE, yet vouch for a release with newer ones."""
    if any(("/" / KEYRINGS).glob("debian-archive-trixie-automatic.*")):
        return "/" / KEYRING
    scratch.chmod(0o755)  # apt checks signatures as an unprivileged user
    _mmdebstrap("bookworm", scratch / "keys", "extract", ["debian-archive-keyring"], "/" / KEYRING)
    return scratch / "keys" / KEYRING


def _mmdebstrap(suite: str, target: Path, variant: str, packages: list[str], keyring: Path) -> None:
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
        "--dpkgopt=path-exclude=/usr/share/doc/*",
        "--dpkgopt=path-exclude=/usr/share/locale/*/*",
        suite,
        target,
    )
