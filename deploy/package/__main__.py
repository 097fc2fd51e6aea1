"""`./run package DIRECTORY`."""

import platform
import shutil
import sys
from pathlib import Path

import tardis
from deploy.package import archives
from deploy.package.cache import BuildError


def main(arguments: list[str]) -> int:
    if len(arguments) != 1 or arguments[0].startswith("-"):
        print("usage: ./run package DIRECTORY", file=sys.stderr)
        return 2
    directory, name = Path(arguments[0]), f"{tardis.__version__}-{platform.machine()}"
    try:
        directory.mkdir(parents=True, exist_ok=True)
        print(shutil.copyfile(archives.tarball(), directory / f"tardis-{name}.tar.gz"))
        print(shutil.copyfile(archives.image(), directory / f"tardis-node-{name}.image.tar"))
    except (BuildError, OSError) as error:
        print(f"package: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
