"""Debian's CRIU and the programs that it runs, with every library down to the loader: no host's are used."""

import re
from pathlib import Path

from deploy.package import INSIDE, PREFIX, python
from integration.testbed import cache, debian
from integration.testbed.node import builder
from tardis.criu.page_server import KNOWN_VERSIONS

HOME = PREFIX / "criu"
LAUNCHER = f"""\
#!/bin/sh
# The host's plugins are for the host's CRIU.
PATH={HOME}/bin:$PATH CRIU_LIBS_DIR={HOME}/plugins exec {HOME}/bin/criu "$@"
"""
NOTICE = """\
criu/ has these packages of Debian's, changed only in where they look for their libraries.
The image also has busybox-static. `apt-get source NAME=VERSION` gets the source of each.

"""
GATHER = f"""
mkdir -p /var/lib/apt/lists/partial /out{HOME}/{{bin,lib,plugins}} /tmp/debs
cd /tmp/debs
apt-get -qq update
apt-get -qq download patchelf
dpkg-deb --extract patchelf_*.deb /tmp/patchelf
programs=$(command -v criu tar gzip ip)
libraries=$(ldd $programs | grep -oP '/\\S+(?= \\(0x)' | sort -u)
cp -L $programs /out{HOME}/bin
cp -L $libraries /out{HOME}/lib
loader=$(basename /out{HOME}/lib/ld-linux*)
for program in /out{HOME}/bin/*; do
  /tmp/patchelf/usr/bin/patchelf --set-interpreter {HOME}/lib/$loader $program
  /tmp/patchelf/usr/bin/patchelf --force-rpath --set-rpath {HOME}/lib $program
done

notices=/out{PREFIX}/licences/debian
mkdir -p $notices
packages=$(dpkg-query --search $(realpath $programs $libraries /usr/bin/busybox) | cut -d: -f1 | sort -u)
# Some packages' notices are links to those of another one of the same source.
for package in $packages gcc-$(dpkg-query -Wf '${{Version}}' libgcc-s1 | grep -oP '^\\d+')-base; do
  apt-get -qq download $package
  dpkg-deb --extract ${{package}}_*.deb /tmp/files
done
for package in $packages; do cp -L /tmp/files/usr/share/doc/$package/copyright $notices/$package; done
cp -rL /usr/share/common-licenses $notices
{{ printf %s "$NOTICE"; dpkg-query --show $packages; }} >$notices/README
"""


def check_version(status: str) -> None:
    """`status` is dpkg's file. With any other CRIU, a job's memory would go through the node's disk."""
    found = re.search(r"^Package: criu\n(?:.+\n)*?Version: (?:\d+:)?(.+)-[^-\n]+$", status, re.MULTILINE)
    if not found or found[1] not in KNOWN_VERSIONS:
        raise cache.TestbedError(
            f"Debian {debian.SUITE} has CRIU {found[1] if found else 'in no version'}, and the package needs "
            f"{' or '.join(KNOWN_VERSIONS)}. Test the page server against it, and add it to KNOWN_VERSIONS "
            "in tardis/criu/page_server.py"
        )


def layer() -> Path:
    check_version((debian.root() / "var/lib/dpkg/status").read_text())

    def build(directory: Path) -> None:
        with builder({directory: "/out"}) as node:
            cache.run_tool("cp", "-a", debian.root() / "var/lib/dpkg", node.path("/var/lib/dpkg"))
            node.sh(GATHER, env={"NOTICE": NOTICE}, timeout=900)
        (launcher := directory / INSIDE / "criu/criu").write_text(LAUNCHER)
        launcher.chmod(0o755)
        python.pack(directory)

    return cache.cached("package-criu", (debian.root(), GATHER, LAUNCHER, NOTICE), build) / "layer.tar"
