"""What an enabled container's config.json gains: the work directory, CRIU's options, seccomp and the hook."""

from __future__ import annotations

from functools import partial

from tardis import log
from tardis.bundle import binds, config, cpu, edits, seccomp
from tardis.bundle.config import Bundle, Spec
from tardis.bundle.options import Options
from tardis.criu import steering
from tardis.errors import ConfigError, RefusedError, StorageError, TardisError
from tardis.linux.worker import Worker
from tardis.node.context import Node
from tardis.node.record import Record
from tardis.storage import directories
from tardis.store.deadline import bounded

# runc kills a hook that takes longer. The restore's own deadline comes first.
_ROOTFS_HOOK_TIMEOUT = 86400
_EDIT_TIMEOUT = 600


def prepare(record: Record, bundle: Bundle, any_checkpoint: bool, node: Node) -> None:
    destination = record.options.workdir_container_path
    criu_config = node.state.criu_config(record.container)
    replaced_cwd, blocks = None, _blocks_unsaveable(record.options, bundle, node)

    def change(spec: Spec) -> None:
        nonlocal replaced_cwd
        if destination:
            replaced_cwd = edits.add_workdir(spec, record.storage.work, destination)
        else:
            edits.remove_workdir(spec)
        if record.options.cpu_baseline:
            cpu.hold(spec, record.options.cpu_baseline)
        binds.choose(
            spec, record.options.save_mounts, destination if record.storage.store.is_bucket else None
        )
        edits.use_criu_config(spec, criu_config)
        (seccomp.block_unsaveable if blocks else seccomp.remove_added_profile)(spec)
        if any_checkpoint:
            argument = f"--plan={node.state.plan_link(record.container)}"
            edits.register_hook(spec, edits.ROOTFS_HOOK, [argument], _ROOTFS_HOOK_TIMEOUT)
        else:
            edits.remove_hook(spec, edits.ROOTFS_HOOK)

    def edit() -> str | None:
        config.edit(record.bundle, change, node.oci_schema)
        return replaced_cwd

    try:
        steering.configure(criu_config, edits.inherited_criu_config(bundle.spec))
        if any_checkpoint:
            # Loading the schema's validator takes as long as loading the restore, so each gets a core.
            with Worker(edit) as editing:
                _load_restore()
                replaced_cwd = editing.result(
                    _EDIT_TIMEOUT, ConfigError("config.json was not edited in time")
                )
        else:
            edit()
    except (TardisError, OSError) as error:
        if destination and not isinstance(error, RefusedError):
            raise StorageError(f"the work directory cannot be mounted: {error}") from error
        raise
    if destination:
        make = partial(directories.make_work, record.storage, *bundle.host_user())
        bounded(f"the store {record.storage.store}", node.store_timeout, make)
        log.info("workdir.mounted", f"the work directory is at {destination}", path=record.storage.work)
    if blocks:
        log.info("container.seccomp_added", "io_uring and multipath TCP, which CRIU cannot save, are refused")
    if replaced_cwd:
        log.warning("workdir.cwd_replaced", f"the cwd was {replaced_cwd} and is now {destination}")


def _blocks_unsaveable(options: Options, bundle: Bundle, node: Node) -> bool:
    if options.block_unsaveable is not None:
        return options.block_unsaveable
    at_any_time = options.checkpoint_on_stop or options.checkpoint_interval or node.cloud != "none"
    return bool(at_any_time) or seccomp.has_unconfined_nodejs(bundle)


def _load_restore() -> None:
    from tardis.carry import arrival
    from tardis.lifecycle.restore import stages  # noqa: F401

    arrival.preload()
