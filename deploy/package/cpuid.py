"""The libraries that hide a CPU's features from a job, one for each level."""

import platform
from pathlib import Path

from deploy.package import INSIDE, cache, python
from tardis.bundle import cpu, cpuid_trap

SOURCE = Path(__file__).with_name("cpuid_trap.c")
_FLAGS = (
    *("-O2", "-Wall", "-Werror", "-shared", "-fPIC", "-s", "-fvisibility=hidden"),
    # It has no libc to call, and no vector register that a CPU may lack.
    *("-nostdlib", "-ffreestanding", "-fno-stack-protector", "-march=x86-64", "-mgeneral-regs-only"),
    *("-fasynchronous-unwind-tables", "-Wl,-z,now", "-Wl,-Bsymbolic-functions"),
)


def compile_into(prefix: Path) -> None:
    (directory := prefix / cpuid_trap.DIRECTORY).mkdir(parents=True, exist_ok=True)
    for level in cpu.LEVELS if platform.machine() == "x86_64" else ():
        values = f"-DLEVEL={level[-1]}", f'-DPATH="{cpuid_trap.inside(level)}"'
        cache.run_tool("gcc", *_FLAGS, *values, "-o", directory / f"{level}.so", SOURCE)


def layer() -> Path:
    def build(directory: Path) -> None:
        compile_into(directory / INSIDE)
        python.pack(directory)

    return cache.cached("package-cpuid", (SOURCE.read_text(), _FLAGS), build) / "layer.tar"
