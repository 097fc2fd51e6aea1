"""Container images cut from the testbed's own Debian, as docker-archive files. No registry is involved."""

import hashlib
import io
import json
import os
import platform
import re
import tarfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from integration.testbed import debian, job
from integration.testbed.cache import cached, run_tool

ARCHITECTURE = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]
PATH = "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
# A restore must not undo the requests and replies by which a test talks to the standard job.
VARIABLES = {"TARDIS_REPEATABLE_WRITES": job.CONTROL}
ENV = [PATH, *(f"{name}={value}" for name, value in VARIABLES.items())]
PROGRAMS = ["redis-server", "postgresql", "nginx", "default-jdk-headless", "nodejs", "python3", "bash"]
SAMPLES = {
    "/image/keep.txt": "keep\n",
    "/image/delete.txt": "delete\n",
    "/image/rename.txt": "rename\n",
    "/image/replace.txt": "replace\n",
    "/image/delete-dir/a.txt": "a\n",
    "/image/rename-dir/a.txt": "a\n",
    "/image/rename-dir/sub/b.txt": "b\n",
    "/image/replace-dir/a.txt": "a\n",
    "/image/replace-dir/sub/b.txt": "b\n",
}
ACCOUNTS = {
    "/etc/passwd": "root:x:0:0::/root:/bin/sh\nuser:x:1000:1000::/tmp:/bin/sh\nnobody:x:65534:65534::/:\n",
    "/etc/group": "root:x:0:\nuser:x:1000:\nnogroup:x:65534:\n",
}

Files = Mapping[str, str | bytes]


@dataclass(frozen=True)
class Image:
    name: str
    """With its tag, as an engine knows it: `tardis.test/python:latest`."""
    archive: Path
    layers: tuple[Path, ...]
    """Tar files, lowest first."""
    command: tuple[str, ...]


def get(image: str | Image) -> Image:
    """Return `busybox`, `pause`, `python` or `debian`, building it on first use."""
    if isinstance(image, Image):
        return image
    base = _layer("base", _fill_base)
    if image == "busybox":
        return _image(image, [base], ["sh"])
    if image == "pause":
        return _image(image, [base], ["sh", "-c", "trap exit TERM INT; sleep 2147483647 & wait"])
    extras = {**SAMPLES, "/job.py": Path(job.__file__).read_text()}
    if image == "python":
        # The samples are in the lower layer, as most of a real image's files are.
        lower = _layer(("python", extras), lambda tar: (_fill_base(tar), _add_files(tar, extras)))
        return _image(image, [lower, _layer("python", _fill_python)], job.COMMAND)
    if image == "debian":
        return _image(image, [base, _layer("debian", _fill_debian), _files_layer(extras)], job.COMMAND)
    raise ValueError(f"the testbed has no image called {image!r}")


def derive(base: str | Image, name: str, files: Files, command: Sequence[str] | None = None) -> Image:
    """Return `base` with one more layer, as `tardis.test/NAME`. A file that starts with #! is executable."""
    base = get(base)
    return _image(name, [*base.layers, _files_layer(files)], command or base.command)


def without_variables(base: str | Image, name: str) -> Image:
    """Any variable of Tardis's has the wrapper start Python for a create."""
    return _image(name, get(base).layers, get(base).command, [PATH])


def load(node, image: str | Image, *command: object) -> Image:
    """Give an image to an engine: `load(node, "python", "docker", "load", "--input")`."""
    image = get(image)
    with node.lend(image.archive) as archive:
        node.run(*command, archive, timeout=600)
    return image


def unpack(node, image: str | Image, rootfs: str, overlay: bool = True) -> None:
    """Make `rootfs` on the node the image's file system. An overlay's writable layer is ROOTFS.upper."""
    image = get(image)
    plain = f"/var/lib/testbed/images/{image.archive.parent.name}" if overlay else rootfs
    if not (overlay and node.path(plain).exists()):
        node.run("mkdir", "-p", plain)
        for layer in image.layers:
            with node.lend(layer) as tar:
                node.run("tar", "--numeric-owner", "-C", plain, "-xf", tar, timeout=600)
    if overlay:
        node.run("mkdir", "-p", rootfs, f"{rootfs}.upper", f"{rootfs}.work")
        options = f"lowerdir={plain},upperdir={rootfs}.upper,workdir={rootfs}.work"
        node.run("mount", "-t", "overlay", "-o", options, "overlay", rootfs)


def _image(
    short_name: str, layers: Sequence[Path], command: Sequence[str], env: Sequence[str] = ENV
) -> Image:
    name = f"tardis.test/{short_name}" + ("" if ":" in short_name else ":latest")

    def build(directory: Path) -> None:
        digests = [(layer.parent / "digest").read_text() for layer in layers]
        config = {
            "architecture": ARCHITECTURE,
            "os": "linux",
            "config": {"Env": env, "Cmd": list(command)},
            "rootfs": {"type": "layers", "diff_ids": [f"sha256:{digest}" for digest in digests]},
        }
        manifest = {"Config": "config.json", "RepoTags": [name], "Layers": [f"{d}.tar" for d in digests]}
        with tarfile.open(directory / "image.tar", "w") as tar:
            _add_files(tar, {"/config.json": json.dumps(config), "/manifest.json": json.dumps([manifest])})
            for layer, member in zip(layers, manifest["Layers"], strict=True):
                tar.add(layer, member)

    directory = cached("image", (name, list(layers), list(command), env), build)
    return Image(name, directory / "image.tar", tuple(layers), tuple(command))


def _layer(inputs: object, fill: Callable[[tarfile.TarFile], object]) -> Path:
    def build(directory: Path) -> None:
        with tarfile.open(directory / "layer.tar", "w", format=tarfile.GNU_FORMAT) as tar:
            fill(tar)
        with (directory / "layer.tar").open("rb") as file:
            (directory / "digest").write_text(hashlib.file_digest(file, "sha256").hexdigest())

    return cached("layer", (debian.root(), Path(__file__).read_text(), inputs), build) / "layer.tar"


def _files_layer(files: Files) -> Path:
    return _layer(dict(files), lambda tar: _add_files(tar, files))


def _fill_base(tar: tarfile.TarFile) -> None:
    root = debian.root()
    _add_from_debian(tar, ["/usr/bin/busybox", "/usr/sbin", "/usr/lib", "/usr/lib64", "/var/tmp"])
    _add_from_debian(
        tar, ["/bin", "/sbin", "/lib", "/lib64", "/dev", "/proc", "/sys", "/run", "/root", "/tmp"]
    )
    for applet in sorted(set(run_tool(root / "usr/bin/busybox", "--list").split()) - {"busybox"}):
        link = tarfile.TarInfo(f"usr/bin/{applet}")
        link.type, link.linkname, link.mode = tarfile.SYMTYPE, "busybox", 0o777
        tar.addfile(link)
    _add_files(tar, ACCOUNTS)


def _fill_python(tar: tarfile.TarFile) -> None:
    root = debian.root()
    version = (root / "usr/bin/python3").readlink().name
    unwanted = re.compile(r"/(test|config-[^/]*|pydoc_data|ensurepip|venv|_test[^/]*)(/|$)")
    library = [path for path in _walk(f"/usr/lib/{version}") if not unwanted.search(path)]
    binaries = [f"/usr/bin/{version}", *(path for path in library if path.endswith(".so"))]
    shared = re.findall(r"(/\S+) \(0x", run_tool("chroot", root, "ldd", *binaries))
    shared += [path.replace("libc.so.6", "libgcc_s.so.1") for path in shared]  # glibc loads it for threads
    paths = ["/usr/bin/python3", *binaries, *library, *shared, *_real_paths(shared)]
    _add_from_debian(tar, [path for path in paths if not path.endswith("/sitecustomize.py")])


def _fill_debian(tar: tarfile.TarFile) -> None:
    """The programs, the packages that they depend on, and the files that installing them made."""
    root = debian.root()
    query = ["chroot", root, "dpkg-query"]
    needs = {}
    for line in run_tool(
        *query, "-W", "-f", "${Package}\t${Provides}\t${Pre-Depends},${Depends}\n"
    ).splitlines():
        package, *fields = line.split("\t")
        provides, depends = (re.findall(r"(?:^|[,|]) *([a-z0-9][a-z0-9.+-]*)", field) for field in fields)
        needs[package] = depends
        for virtual in provides:
            needs.setdefault(virtual, [package])
    installed = set(run_tool(*query, "-W", "-f", "${Package}\n").split())
    packages, queue = set(), [*PROGRAMS, "base-files", "coreutils", "dash", "libc-bin", "util-linux"]
    while queue:
        if (package := queue.pop()) in needs and package not in packages:
            packages.add(package)
            queue += needs[package]
    packages = {name for name in packages & installed if not re.match("libllvm|libz3|systemd|.*-jit", name)}
    paths = [line for line in run_tool(*query, "-L", *sorted(packages)).splitlines() if line.startswith("/")]
    paths += [
        *_walk("/etc"),
        *_walk("/usr/lib/jvm"),
        *_walk(f"/usr/lib/{(root / 'usr/bin/python3').readlink()}"),
    ]
    paths += [f"/usr/bin/{name}" for name in ("java", "javac", "nodejs", "psql")]
    unwanted = re.compile(r"/usr/share/(man|doc)/|/jmods/|/bitcode/|/etc/(hostname|resolv.conf)$")
    _add_from_debian(tar, [path for path in paths if not unwanted.search(path)])
    for program in sorted(root.glob("usr/lib/postgresql/*/bin/*")):
        link = tarfile.TarInfo(f"usr/local/bin/{program.name}")
        link.type, link.linkname = tarfile.SYMTYPE, f"/{program.relative_to(root)}"
        tar.addfile(link)


def _walk(top: str) -> list[str]:
    root = debian.root()
    return [f"/{path.relative_to(root)}" for path in (root / top.lstrip("/")).rglob("*")]


def _real_paths(paths: Iterable[str]) -> list[str]:
    return run_tool("chroot", debian.root(), "realpath", "--", *set(paths)).splitlines()


def _add_from_debian(tar: tarfile.TarFile, paths: Iterable[str]) -> None:
    """Add those of `paths` that exist, and the directories above them."""
    root = debian.root()
    names = {Path(re.sub(r"^/(bin|sbin|lib|lib64)/", r"/usr/\1/", path).lstrip("/")) for path in paths}
    names = {name for name in names if os.path.lexists(root / name)}
    names |= {parent for name in names for parent in name.parents}
    for name in sorted(names - {Path()}):
        tar.add(root / name, str(name), recursive=False, filter=_without_names)


def _without_names(info: tarfile.TarInfo) -> tarfile.TarInfo:
    info.uname = info.gname = ""  # tarfile looked them up among the host's users
    return info


def _add_files(tar: tarfile.TarFile, files: Files) -> None:
    names = {Path(path.lstrip("/")): os.fsencode(content) for path, content in files.items()}
    for directory in sorted({parent for name in names for parent in name.parents} - {Path()}):
        info = tarfile.TarInfo(str(directory))
        info.type, info.mode = tarfile.DIRTYPE, 0o1777 if directory.name == "tmp" else 0o755
        tar.addfile(info)
    for name, content in names.items():
        info = tarfile.TarInfo(str(name))
        info.size, info.mode = len(content), 0o755 if content.startswith(b"#!") else 0o644
        tar.addfile(info, io.BytesIO(content))
