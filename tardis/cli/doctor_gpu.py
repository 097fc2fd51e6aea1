"""The GPU's trial of `tardis doctor`, whose outcome decides whether this node saves GPU jobs."""

from __future__ import annotations

import hashlib
import os
import sys
from pathlib import Path

from tardis import gpu, units
from tardis.cli import doctor_trial
from tardis.errors import Reason, TardisError
from tardis.gpu import inventory, libraries, proof
from tardis.gpu.inventory import Gpu, Hardware
from tardis.gpu.libraries import GpuError
from tardis.gpu.proof import Proof
from tardis.linux import worker
from tardis.node.context import Node

_SIZE = 4 * units.MIB
# A context takes about half of this. The trial leaves a GPU that is fuller to its jobs.
_ROOM = units.GIB
# It puts bytes on the GPU and forgets them. To each later line, it answers with their digest.
_PROGRAM = f"""
import ctypes, hashlib, sys
cuda, context, memory = ctypes.CDLL(sys.argv[1]), ctypes.c_void_p(), ctypes.c_uint64()
size = ctypes.c_size_t({_SIZE})
def call(name, *arguments):
    if status := getattr(cuda, name)(*arguments):
        sys.exit(f"{{name}} failed with CUDA's error {{status}}")
call("cuInit", 0)
call("cuDevicePrimaryCtxRetain", ctypes.byref(context), 0)
call("cuCtxSetCurrent", context)
call("cuMemAlloc_v2", ctypes.byref(memory), size)
call("cuMemcpyHtoD_v2", memory, hashlib.shake_128(input().encode()).digest(size.value), size)
while True:
    call("cuMemcpyDtoH_v2", copy := ctypes.create_string_buffer(size.value), memory, size)
    print(hashlib.sha256(copy).hexdigest(), flush=True)
    del copy
    if not sys.stdin.readline():
        break
"""


class _UntriedError(GpuError):
    """It says nothing of whether a GPU job can be saved, so an earlier trial stands."""


def prove(node: Node) -> str:
    """Returns what has been shown. Raises TardisError."""
    found = inventory.take()
    try:
        shown = _try(found, node)
    except _UntriedError as error:
        if proof.doubt(node.state_dir, found):
            raise
        return f"an earlier trial with the driver {found.driver} stands, since {error.message}"
    except TardisError as error:
        proof.write(node.state_dir, Proof.of(found, error.message))
        raise
    proof.write(node.state_dir, Proof.of(found))
    return shown


def _try(found: Hardware, node: Node) -> str:
    if found.is_too_old:
        raise GpuError(
            f"the driver, {found.driver}, is older than {inventory.OLDEST_DRIVER}", hint="Upgrade it"
        )
    if not (whole := sorted((it for it in found.gpus if not it.is_split), key=lambda it: -it.free)):
        raise GpuError("the driver cannot save a GPU that is split with MIG", hint="Leave a GPU whole")
    library = Path(worker.bounded(lambda: libraries.load(libraries.CUDA), 30, GpuError("CUDA does not load")))
    moves = []
    for model in sorted({each.model for each in whole}):
        if not (free := [each for each in whole if each.model == model and each.free >= _ROOM]):
            hint = "Run it again once a job has ended"
            raise _UntriedError(f"no {model} has room for a trial", hint=hint, reason=Reason.GPU_UNAVAILABLE)
        _move(free[0], second := free[:2][-1], library, found, node)
        moves.append(f"{'the same' if second == free[0] else 'another'} {model}")
    return f"a CUDA process came back with its GPU's memory, on {' and '.join(moves)}, under {found.driver}"


def _move(source: Gpu, target: Gpu, library: Path, found: Hardware, node: Node) -> None:
    token = os.urandom(8).hex()
    expected = hashlib.sha256(hashlib.shake_128(token.encode()).digest(_SIZE)).hexdigest()
    directories = {"/python": (prefix := Path(sys.base_prefix).resolve()), "/driver": library.parent}
    python = Path(sys.executable).resolve()
    python = "/python" / python.relative_to(prefix) if python.is_relative_to(prefix) else python
    command = [str(python), "-I", "-S", "-c", _PROGRAM, f"/driver/{library.name}"]
    with doctor_trial.begun(node) as trial:
        proof.write(trial.state_dir, Proof.of(found))
        trial.write_bundle(command, directories, _devices(source))
        trial.mount_new_layer("first")
        if trial.ask(first := trial.start(), token) != expected:
            raise _UntriedError(trial.failure("a CUDA process could not be started").message)
        trial.checkpoint(first)
        trial.write_bundle(command, directories, _devices(target))
        trial.mount_new_layer("second")
        # A process that has started afresh would take this for its token.
        if trial.ask(trial.start(), "again") != expected:
            raise trial.failure(
                "a CUDA process was checkpointed, and did not come back with its GPU's memory"
            )


def _devices(one: Gpu) -> list[Path]:
    paths = gpu.CONTROL, f"/dev/nvidia{one.number}", "/dev/nvidia-uvm"
    return [each for each in map(Path, paths) if each.exists()]
