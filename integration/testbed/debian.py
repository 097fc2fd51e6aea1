"""The Debian root that every node starts from."""

from pathlib import Path

from deploy.package.debian import SUITE, install
from integration.testbed.cache import cached, remove

ENGINES = "criu runc crun containerd docker.io docker-cli podman containernetworking-plugins checkpointctl"
PYTHON = "python3 python3-venv python3-pip pipx git ca-certificates golang-github-opencontainers-specs-dev"
WORKLOADS = "busybox-static redis-server postgresql nginx default-jdk-headless nodejs"
OPERATIONS = "rsyslog logrotate systemd promtool"
NETWORK = "iproute2 iptables nftables conntrack curl"
TOOLS = "procps e2fsprogs attr acl zstd strace fuse3 util-linux mount libcap2-bin kmod tini"
PACKAGES = sorted(f"{ENGINES} {PYTHON} {WORKLOADS} {OPERATIONS} {NETWORK} {TOOLS}".split())
STOCK_SUITE = "bookworm"
STOCK_PACKAGES = ["containerd", "runc", "docker.io", "criu", "iproute2", "procps", "mount", "tini"]


def root() -> Path:
    """Return the root, building it on first use. It is shared: never write to it."""
    return cached("root", (SUITE, PACKAGES), _build)


def stock() -> Path:
    """Debian 12 with its own engines and CRIU."""
    return cached("root", (STOCK_SUITE, STOCK_PACKAGES), lambda to: install(STOCK_SUITE, to, STOCK_PACKAGES))


def _build(target: Path) -> None:
    install(SUITE, target, PACKAGES)
    # Installing PostgreSQL makes a database that no test uses and every node would have to copy.
    remove(target / "var/lib/postgresql")
