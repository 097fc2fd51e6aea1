"""Debian's CRIU and the programs that it runs, with every library down to the loader: no host's are used."""

import re
from pathlib import Path

from deploy.package import INSIDE, PREFIX, cache, debian, python
from tardis.criu.page_server import KNOWN_VERSIONS

PACKAGES = ["busybox-static", "criu", "iproute2", "patchelf"]
HOME = PREFIX / "criu"
LAUNCHER = f"""\
#!/bin/sh
# The host's plugins are for the host's CRIU.
PATH={HOME}/bin:$PATH CRIU_LIBS_DIR={HOME}/plugins exec {HOME}/bin/criu "$@"
"""
NOTICE = """\
criu/ has these packages of Debian's, changed only in where they look for their libraries.
The image also has busybox-static, libc6 and libgcc-s1. `apt-get source NAME=VERSION` gets the source of each.

"""
GATHER = f"""
mkdir -p /mnt{HOME}/{{bin,lib,plugins}}
programs=$(command -v criu tar gzip ip)
libraries=$(ldd $programs | grep -oP '/\\S+(?= \\(0x)' | sort -u)
cp -L $programs /mnt{HOME}/bin
cp -L $libraries /mnt{HOME}/lib
loader=$(basename /mnt{HOME}/lib/ld-linux*)
for program in /mnt{HOME}/bin/*; do
  patchelf --set-interpreter {HOME}/lib/$loader $program
  patchelf --force-rpath --set-rpath {HOME}/lib $program
done

notices=/mnt{PREFIX}/licences/debian
mkdir -p $notices
of_image=$(echo /usr/bin/busybox /usr/lib/*/libgcc_s.so.1)
packages=$(dpkg-query --search $(realpath $programs $libraries $of_image) | cut -d: -f1 | sort -u)
for package in $packages; do cp -L /usr/share/doc/$package/copyright $notices/$package; done
cp -rL /usr/share/common-licenses $notices
{{ printf %s "$NOTICE"; dpkg-query --show $packages; }} >$notices/README
"""


def check_version(status: str) -> None:
    """`status` is dpkg's file. With any other CRIU, a job's memory would go through the node's disk."""
    found = re.search(r"^Package: criu\n(?:.+\n)*?Version: (?:\d+:)?(.+)-[^-\n]+$", status, re.MULTILINE)
    if not found or found[1] not in KNOWN_VERSIONS:
        raise cache.BuildError(
            f"Debian {debian.SUITE} has CRIU {found[1] if found else 'in no version'}, and the package needs "
            f"{' or '.join(KNOWN_VERSIONS)}. Test the page server against it, and add it to KNOWN_VERSIONS "
            "in tardis/criu/page_server.py"
        )


def root() -> Path:
    """The Debian that CRIU and BusyBox are taken from. It is shared: never write to it."""

    def build(target: Path) -> None:
        debian.install(debian.SUITE, target, PACKAGES, with_docs=True)

    return cache.cached("package-debian", (debian.SUITE, PACKAGES), build)


def layer() -> Path:
    check_version((root() / "var/lib/dpkg/status").read_text())

    def build(directory: Path) -> None:
        enter = 'mount --bind "$0" "$1/mnt" && exec chroot "$@"'
        gather = "env", "-i", "PATH=/usr/sbin:/usr/bin", f"NOTICE={NOTICE}", "bash", "-ec", GATHER
        cache.run_tool("unshare", "--mount", "sh", "-c", enter, directory, root(), *gather)
        (launcher := directory / INSIDE / "criu/criu").write_text(LAUNCHER)
        launcher.chmod(0o755)
        python.pack(directory)

    return cache.cached("package-criu", (root(), GATHER, LAUNCHER, NOTICE), build) / "layer.tar"
