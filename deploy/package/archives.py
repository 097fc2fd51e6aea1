"""The tarball and the image, which are made of the same layers."""

import shutil
from pathlib import Path

import tardis
from deploy.package import cache, cpuid, criu, python
from deploy.package.docker_archive import write_archive

SCRIPT = Path(__file__).with_name("tardis-node")
# Makes the image's own files in the working directory, from BusyBox and the script.
_OWN_FILES = """
mkdir -p usr/bin usr/local/bin etc root
ln -s usr/bin bin
mkdir -m 1777 tmp
echo root:x:0:0::/root:/bin/sh >etc/passwd
echo root:x:0: >etc/group
install -m 755 "$1" usr/bin
for applet in $("$1" --list); do [ "$applet" = busybox ] || ln -s busybox "usr/bin/$applet"; done
install -m 755 "$2" usr/local/bin
# The controller's Python runs in the image, and needs a libc there.
for name in ld-linux- libc.so. libm.so. libdl.so. libpthread.so. librt.so. libutil.so. libgcc_s.so.; do
  env -C "$3" sh -c 'find usr/lib* -maxdepth 2 -name "$1*" -exec cp -a --parents -t "$0" {} +' "$PWD" "$name"
done
ln -s usr/lib lib
[ ! -d usr/lib64 ] || ln -s usr/lib64 lib64
tar --owner=0 --group=0 --numeric-owner -cf ../own.tar *
"""


def layers(build: str = "") -> list[Path]:
    """Tar files. Another `build` has the same code and another id."""
    return [python.runtime_layer(), criu.layer(), cpuid.layer(), python.tardis_layer(build)]


def tarball() -> Path:
    first, *others = layers()

    def make(directory: Path) -> None:
        shutil.copyfile(first, whole := directory / "tardis.tar")
        for layer in others:
            cache.run_tool("tar", "--concatenate", "--file", whole, layer)
        cache.run_tool("gzip", whole)

    return cache.cached("package", layers(), make) / "tardis.tar.gz"


def image(build: str = "") -> Path:
    """Its own programs are BusyBox's. On a node it copies the rest to the host, and runs it there."""
    above, busybox = layers(build), criu.root() / "usr/bin/busybox"

    def make(directory: Path) -> None:
        (top := directory / "files").mkdir()
        cache.run_tool(
            "env", "-C", top, "sh", "-ec", f"umask 022{_OWN_FILES}", "sh", busybox, SCRIPT, criu.root()
        )
        names = [f"tardis-node:{tag}" for tag in (tardis.__version__, "latest")]
        settings = {"Env": ["PATH=/usr/local/bin:/usr/bin"], "Cmd": [SCRIPT.name]}
        write_archive(names, [directory / "own.tar", *above], settings, directory / "image.tar")

    return cache.cached("image", (above, busybox, _OWN_FILES, SCRIPT.read_text()), make) / "image.tar"
