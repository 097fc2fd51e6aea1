"""What keeps a job's GPU from being saved. It must be known first: a try can cost the job its life."""

from __future__ import annotations

from collections.abc import Iterator

from tardis import units
from tardis.carry import blame
from tardis.carry.base import Check
from tardis.carry.situation import Saving
from tardis.checkpoint.findings import Finding, Verdict
from tardis.gpu import holders, inventory, proof
from tardis.gpu.holders import DeviceUser
from tardis.gpu.inventory import Hardware
from tardis.linux import memory, process
from tardis.linux.process import Process

_REFUSED = Verdict.REFUSED
_DO_WITHOUT = "Have the job do without it"
# Through these, another node or a device reaches the GPU's memory.
_FABRICS = "/dev/infiniband/", "/dev/nvidia-caps-imex-channels/", "/dev/gdrdrv", "/dev/nvidia-fs"
# For page tables, the driver's own buffers and CRIU.
_SPARE_SHARE, _SPARE = 1.02, 64 * units.MIB


class GpuInUse(Check):
    def inspect(self, saving: Saving) -> Iterator[Finding]:
        """Whoever had the GPU a moment ago has given it up."""
        message = "the job still has {} open, or has begun to use it during the checkpoint"
        remedy = "Try again. Only CUDA is saved, and only in processes that began to use it after any fork"
        for held in saving.survey.descriptors:
            if held.target.startswith(holders.DEVICES):
                yield blame.on_holder(held, "gpu", _REFUSED, message, remedy, may_pass=True)


def of_node(holder: DeviceUser, problem: str, remedy: str) -> Finding:
    message = f"the container uses a GPU, and {problem}"
    return blame.on_process(holder.pid, "gpu_node", _REFUSED, message, remedy)


def by_the_node(holder: DeviceUser, found: Hardware, saving: Saving) -> Iterator[Finding]:
    """If there are any, the driver is not to be asked anything else."""
    if found.is_too_old:
        problem = f"its driver, {found.driver}, is older than {inventory.OLDEST_DRIVER}"
        yield of_node(holder, problem, "Upgrade the driver, and run `tardis doctor`")
    elif any(each.is_split for each in found.seen_by(saving.pid)):
        yield of_node(holder, "the driver cannot save one that is split with MIG", "Give the job a whole GPU")
    elif doubt := proof.doubt(saving.node.state_dir, found):
        yield of_node(holder, doubt, "Run `tardis doctor` on this node")


def by_the_job(all: list[DeviceUser], users: list[int], found: Hardware, saving: Saving) -> Iterator[Finding]:
    """`users` are those of `all` that the driver knows as CUDA processes."""
    for holder in all:
        for kind, message, remedy in _of_process(holder, users, found):
            yield blame.on_process(holder.pid, kind, _REFUSED, message, remedy)
    if found.importers is None and sum(pid in each.users for each in found.gpus for pid in users) > 1:
        message = "the job has several GPU contexts, and the driver does not say whether they share memory"
        yield blame.on_process(users[0], "gpu_shared", _REFUSED, message, "Have the job use only one")
    if saving.running.paused() and saving.leaves_running:
        message = "the container is paused, and a job has to run for its GPU to be saved"
        yield blame.on_process(all[0].pid, "gpu_paused", Verdict.REFUSED, message, "Let it run first")
    size, room = inventory.used_by(users, found.gpus), memory.available(saving.running.memory_cgroup)
    if size and (needed := int(size * _SPARE_SHARE) + _SPARE) > room:
        message = (
            f"the GPU's {units.show_size(size)} have to pass through the job's own memory, "
            f"which has room for {units.show_size(max(room, 0))}"
        )
        remedy = (
            f"Raise the container's memory limit by {units.show_size(needed - room)}, if the node has that"
        )
        yield blame.on_process(users[0], "gpu_memory", _REFUSED, message, remedy)


def is_heir(pid: int, users: list[int]) -> bool:
    """A fork of a CUDA process has its parent's devices, and CUDA refuses to let it use them."""
    parent = process.parent_before_exec(pid)
    return pid not in users and bool(parent and (parent in users or is_heir(parent, users)))


def _of_process(holder: DeviceUser, users: list[int], found: Hardware) -> Iterator[tuple[str, str, str]]:
    pid = holder.pid
    # A loader's workers come and go, and one that has gone has no parent.
    if holder.draws or not (pid in users or is_heir(pid, users) or Process.of(pid).is_exiting()):
        yield "gpu_not_cuda", "the job uses a GPU for graphics, or in another way than by CUDA", _DO_WITHOUT
    if pid not in users:
        return
    if any(pid in each.mps_clients for each in found.gpus):
        yield "gpu_mps", "the job reaches its GPU through MPS, which the driver cannot save", _DO_WITHOUT
    if holder.has_managed_memory:
        yield "gpu_managed", "the job has managed memory (UVM), which the driver cannot save", _DO_WITHOUT
    if pid in (found.importers or ()):
        message = "the job shares GPU memory between processes or GPUs, which the driver cannot restore"
        yield "gpu_shared", message, "Have it copy instead. For NCCL, set NCCL_P2P_DISABLE=1"
    if device := next((each.target for each in holder.devices if each.target.startswith(_FABRICS)), None):
        message = f"the job shares memory through {blame.shorten(device)}, which the driver cannot save"
        yield "gpu_shared", message, "Have it use sockets. For NCCL, set NCCL_NET=Socket"
    if process.state(pid) in "Tt":
        yield "gpu_stopped", "a CUDA process is stopped, so the driver cannot reach it", "Let it run first"
