"""What to do about each reason code. docs/reference/reasons.md is made from this table."""

from __future__ import annotations

_RECOVER = "Stop the job, run `tardis recover JOB`, and start it again."

REMEDIES = {
    # Why a job had no checkpoint to restore.
    "first_start": "None, if this was its first run. Otherwise give every container of the job the same "
    "TARDIS_JOB, and a store that all nodes share.",
    "never_saved": "Set TARDIS_CHECKPOINT_ON_STOP or TARDIS_CHECKPOINT_INTERVAL, or run "
    "`tardis checkpoint JOB` before you stop it.",
    "other_store": "Give every container of the job the same TARDIS_CHECKPOINT_HOST_PATH or "
    "TARDIS_NETWORKFS_HOST_PATH.",
    "checkpoint_gone": "Check that the store is mounted, and run `tardis why JOB` on the other nodes.",
    "finished": "None: a job that exits 0 has finished. One that has more to do must exit with another code.",
    "expired": "Raise gc_max_age, if jobs wait that long to be started again. A deleted workload's "
    "checkpoints go after a day in any case.",
    "over_size": "Raise gc_max_size, or remove the jobs that you no longer need.",
    "removed": "None: someone ran `tardis rm`.",
    # Why a checkpoint was not restored.
    "mismatch": "None, if the container was meant to change. Otherwise stop the job, run `tardis "
    "recover JOB`, and create the container as it was, on a CPU with the same features. Name variables "
    "that may change in TARDIS_IGNORE_VARIABLES.",
    "damaged": "Check the store's disk. `tardis verify --aside JOB` shows whether another checkpoint is "
    "whole, for `tardis recover`.",
    "fetch_failed": "None: the job's next create restores it with all memory in place. If it happens again, "
    "set lazy_restore to false, and report it.",
    "forged": "Find out who can write to the store. To give a job another's checkpoint, use `tardis "
    "export` and `tardis import --as`.",
    "bad_key": "Put the checkpoint's key into the file that encryption_key_file names. The checkpoint"
    " is still current.",
    "no_key": "Make a key with `(umask 077; openssl rand -base64 32 >/etc/tardis/keys)`, copy it to "
    "every node, and name it in encryption_key_file.",
    "not_encrypted": "If the checkpoint is from before the node had a key, run `tardis encrypt` on its "
    "job. It is still current.",
    "kept": "None: the checkpoint is kept in case a later one cannot be restored.",
    "newer_format": "Upgrade Tardis on this node. The checkpoint was left as it is.",
    "crash_loop": f"Find the crash in the job's own output, and mend it. {_RECOVER}",
    "keeps_failing": "Read the restore.failed lines before this one. Once their cause is mended, stop "
    "the job, run `tardis recover JOB`, and start it again.",
    "layer_newer": "None, if the newer files are what you want. To go back to the checkpoint, stop the job, "
    "run `tardis recover JOB`, and start it again.",
    "restore_never": "Remove TARDIS_RESTORE=never. `tardis recover JOB` brings the checkpoint back.",
    "restarted": "Find out why the job failed its probe. To go back to its checkpoint, stop the job, "
    "run `tardis recover JOB`, and start it again.",
    "file_changed": "The message names a file on a volume that has changed, or whose changes cannot be "
    "undone. If the job may safely repeat its writes there, name the path in TARDIS_REPEATABLE_WRITES; "
    "otherwise put the file back as it was. Then stop the job, run `tardis recover JOB`, and start it "
    "again.",
    "address_changed": "Have the job listen on 0.0.0.0. This checkpoint restores only at its old address.",
    "set_aside": _RECOVER,
    "left_behind": "A set-aside checkpoint has more progress than the job has now. To go back to it, "
    "stop the job, run `tardis recover JOB`, and start it on a node that can restore it. To give it up, "
    "run `tardis rm --aside JOB`.",
    "memory_limit": f"Raise the container's memory limit. {_RECOVER}",
    "superseded": "None, unless you want the earlier checkpoint: `tardis recover JOB` brings it back.",
    "restore_failed": f"Mend what the message names. {_RECOVER}",
    "held_back": "Mend what the message names, or have the job start on another node. To start afresh "
    "instead, set TARDIS_RESTORE=auto.",
    "rollback_failed": "Mend what the message names, and create the container again. That ends the rollback.",
    "layer_gone": "Create the container again, on the same writable layer or on a new one.",
    # Why a checkpoint was not taken, or either failed.
    "gpu_busy": "Try again. Give the GPU its work in shorter pieces, and let nothing else lock the job.",
    "gpu_failed": "Run `tardis doctor` and `nvidia-smi` on that node, and look for Xid in the kernel's log.",
    "gpu_unavailable": "Give the job a GPU of the kind that it had, with enough of its memory free.",
    "unsupported": "Have the job do without what the message names, or close it before a checkpoint.",
    "listing_unfinished": "Try again. If it keeps failing, have the job read a whole listing at once.",
    "hook_failed": "Mend the hook that the message names. A hook of the job's own costs no checkpoint.",
    "connection_busy": "Try again. If it keeps failing, have the job pause its network traffic first.",
    "freeze_timeout": "Try again. If it keeps failing, look for a process of the job that is in state D.",
    "criu_missing": "Install Tardis's package, which has its own CRIU, and run `tardis doctor`. After a "
    "failed restore, `tardis recover JOB` brings the checkpoint back.",
    "criu_too_old": "Install Tardis's package, which has its own CRIU, or name a newer one with the "
    "setting `criu`.",
    "exec_processes": "Let that exec'd process end, or start it with `TARDIS_SAVE_EXEC=1`.",
    "not_running": "None: only a running container can be checkpointed.",
    "criu_failed": "Read CRIU's log in the state directory's failures/, and run `tardis doctor`. After a "
    "failed restore, `tardis recover JOB` brings the checkpoint back.",
    "runc_failed": "Mend what runc said, and run `tardis doctor`. After a failed restore, "
    "`tardis recover JOB` brings the checkpoint back.",
    "checkpoint_failed": "Mend what the message names, and try `tardis checkpoint --leave-running JOB`.",
    "layer_failed": "Mend the file that the message names. Keep large or deep trees in the work directory.",
    "timeout": "Raise the timeout that the message names. After a failed restore, `tardis recover JOB` "
    "brings the checkpoint back.",
    "killed": "See whether the kernel's log shows the node running out of memory, and try again.",
    "busy": "Wait for the operation that is under way, and try again.",
    # Storage and claims.
    "disk_full": "Free space on that disk, as with `tardis gc`. After a failed restore, "
    "`tardis recover JOB` brings the checkpoint back.",
    "read_only": "Mount that file system read-write. The kernel's log says if errors made it read-only.",
    "io_error": "Check the file that the message names, and the kernel's log.",
    "storage_missing": "Mount the store on this node, at the path that the job names, or create the bucket.",
    "storage_stalled": "Check the store's server and the way to it. If it is only slow, raise store_timeout.",
    "storage_unavailable": "Mend what the message says of the store, and create the container again.",
    "bucket_denied": "Check the node's role or store_env_file, its clock, and the bucket's policy.",
    "bucket_unsafe": "Use a server that enforces conditional writes. `tardis doctor --store URL` tests one.",
    "path_refused": "Name another path, or add this one to allowed_host_paths or allowed_store_urls.",
    "workdir_mounted": "Choose another TARDIS_WORKDIR_CONTAINER_PATH, or drop the mount that is there.",
    "claim_held": "Stop the container that has the job, or give this one another TARDIS_JOB.",
    "claim_lost": "Find the job's holder with `tardis list`. If this node lost the store only briefly, "
    "raise claim_lease.",
    # Managed EBS.
    "ebs_off": "Set managed_ebs = true on this node.",
    "ebs_no_boto3": "Install Tardis with its extra, as `tardis-runc[ebs]`.",
    "ebs_not_ec2": "Use TARDIS_NETWORKFS_HOST_PATH outside EC2. On EC2, check metadata_url.",
    "ebs_credentials": "Give the instance a role, and check the node's clock and any keys in /root/.aws.",
    "ebs_denied": "Allow the action that the message names to the instance's role.",
    "ebs_unreachable": "Check that this node can reach EC2's API, and create the container again.",
    "ebs_pending": "Create the container again, which carries on from there, or raise ebs_wait.",
    "ebs_too_large": "Lower TARDIS_MANAGED_EBS_SIZE_GB, or raise ebs_max_size.",
    "ebs_in_use": "Stop the job on the instance that has its volume, or give this one another TARDIS_JOB.",
    "ebs_attachment": "Create the container on another node: this instance has no slot left for a volume.",
    "ebs_busy": "End the processes or containers that still have the volume mounted.",
    "ebs_no_device": "Try again, and check that this is a Nitro instance.",
    "ebs_disk": "Install e2fsprogs and util-linux, or repair the volume with e2fsck, as the message says.",
    "ebs_ambiguous": "Two volumes of the job have data. Remove the tag tardis:key from the one that you do "
    "not want.",
    "ebs_format": "Upgrade Tardis on this node. The volume was left as it is.",
    "ebs_failed": "Mend what EC2 said, and create the container again.",
    # The node and its settings.
    "node_doomed": "Create the container on another node: the cloud is taking this one.",
    "illegal_instruction": "None: the job is now restored only on a CPU with the features of its first. For "
    "it to run on any, build it for its TARDIS_CPU_BASELINE.",
    "cpu_too_old": "Keep the job on nodes of its TARDIS_CPU_BASELINE, or lower that for a new job.",
    "metadata_failed": "Check the settings cloud and metadata_url, and that the node can reach that service.",
    "api_failed": "Check the chart's service account, and that the node can reach the API server.",
    "agent_unavailable": "Run `tardis agent` by hand to see why it does not start.",
    "address_unavailable": "Free that port, or change metrics_address. The agent keeps trying.",
    "bad_setting": "Correct config.toml. The next call reads it again.",
    "group_broken": "`tardis why` on each member shows which could not be restored, and why. Mend that, stop "
    "all members, run `tardis recover JOB`, and start them again.",
    "member_absent": "Start the member that the message names, or look at the agent on its node. If it is "
    "gone for good, `tardis rm` on it lets the group start afresh.",
    "member_ended": "Create each member's container again, unless its engine does.",
    "no_iptables": "Install iptables on the node.",
    "bad_variable": "Correct the variable, and create the container again.",
    "bad_config": "Check the bundle's config.json, and the setting oci_schema.",
    "install_failed": "Mend what the message names, and run `tardis install` again.",
    "owner_unknown": "Have `ctr` on the node, or name it with the setting `ctr`. Under CRI-O, set "
    "TARDIS_JOB.",
    "refused": "Mend what the message names, and create the container again.",
    "internal_error": "This is a bug in Tardis. Report it with the traceback in `tardis why --json JOB`.",
    "error": "Mend what the message names, and run `tardis doctor`.",
    # Of the `tardis` command alone.
    "not_found": "Check the name with `tardis list`, and pass --store for a store that is new here.",
    "ambiguous": "Name the job as NAMESPACE/NAME, and pass --store if two stores have it.",
    "exists": "Choose another name, or pass the flag that the message names.",
}


def remedy(reason: str) -> str:
    """A log may come from a later Tardis, with codes that this one does not know."""
    return REMEDIES.get(reason, REMEDIES["error"])
