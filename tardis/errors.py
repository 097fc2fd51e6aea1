"""Errors that name a cause, a remedy and a stable reason code."""

from __future__ import annotations

import enum
import errno


class Reason(enum.StrEnum):
    """Reason codes that several modules share. admin/remedies.py lists all of them."""

    BUCKET_DENIED = "bucket_denied"
    BUSY = "busy"
    CONNECTION_BUSY = "connection_busy"
    CRIU_FAILED = "criu_failed"
    DAMAGED = "damaged"
    DISK_FULL = "disk_full"
    EBS_PENDING = "ebs_pending"
    EXEC_PROCESSES = "exec_processes"
    FREEZE_TIMEOUT = "freeze_timeout"
    GPU_BUSY = "gpu_busy"
    GPU_FAILED = "gpu_failed"
    GPU_UNAVAILABLE = "gpu_unavailable"
    GROUP_BROKEN = "group_broken"
    HOOK_FAILED = "hook_failed"
    INTERNAL_ERROR = "internal_error"
    IO_ERROR = "io_error"
    KILLED = "killed"
    LAYER_GONE = "layer_gone"
    LAYER_NEWER = "layer_newer"
    LISTING_UNFINISHED = "listing_unfinished"
    MEMBER_ABSENT = "member_absent"
    MEMBER_ENDED = "member_ended"
    MISMATCH = "mismatch"
    NEWER_FORMAT = "newer_format"
    NOT_RUNNING = "not_running"
    READ_ONLY = "read_only"
    RESTARTED = "restarted"
    RESTORE_NEVER = "restore_never"
    RUNC_FAILED = "runc_failed"
    STORAGE_MISSING = "storage_missing"
    STORAGE_STALLED = "storage_stalled"
    STORAGE_UNAVAILABLE = "storage_unavailable"
    UNSUPPORTED = "unsupported"


class TardisError(Exception):
    """Something went wrong that a user can act on. `reason` is the code that logs and metrics carry."""

    reason: str = "error"

    def __init__(self, message: str, *, hint: str = "", reason: str = "") -> None:
        super().__init__(message)
        self.message = message
        self.hint = hint
        if reason:
            self.reason = reason

    def __str__(self) -> str:
        return f"{self.message}. {self.hint}" if self.hint else self.message


class SettingsError(TardisError):
    reason = "bad_setting"


class ConfigError(TardisError):
    """A bundle's config.json cannot be found, read or edited."""

    reason = "bad_config"


class LayerError(TardisError):
    """The writable layer cannot be saved, applied or put back."""

    reason = "layer_failed"


class CheckpointError(TardisError):
    """A checkpoint could not be taken. The container runs on."""

    reason = "checkpoint_failed"


class RestoreError(TardisError):
    """A checkpoint cannot be used: it is damaged, belongs to something else, or CRIU failed."""

    reason = "restore_failed"


class RefusedError(TardisError):
    """The container must not start. After any other error in a create, plain runc may still run."""

    reason = "refused"


class StorageError(RefusedError):
    """The storage or work directory that a job asked for is refused, absent or not answering."""

    reason: str = Reason.STORAGE_UNAVAILABLE


class ClaimError(RefusedError):
    """Another container holds the job."""

    reason = "claim_held"


_REASON_BY_ERRNO = {
    errno.ENOSPC: Reason.DISK_FULL,
    errno.EDQUOT: Reason.DISK_FULL,
    errno.EROFS: Reason.READ_ONLY,
}


def reason_of(error: BaseException) -> str:
    if isinstance(error, TardisError):
        return error.reason
    if isinstance(error, OSError):
        return _REASON_BY_ERRNO.get(error.errno or 0, Reason.IO_ERROR)
    return Reason.INTERNAL_ERROR


def nearest(word: str, valid: list[str]) -> str:
    """The valid spelling that is closest to `word`."""
    import difflib

    return max(valid, key=lambda name: difflib.SequenceMatcher(None, word.lower(), name.lower()).ratio())


def near_miss(word: str, valid: list[str], likeness: float = 0.7) -> str | None:
    """The valid spelling that `word` is probably a slip for, if there is one."""
    import difflib

    by_lower = {name.lower(): name for name in valid}
    jumbled = [name for name in by_lower if sorted(name) == sorted(word.lower())]
    found = jumbled or difflib.get_close_matches(word.lower(), by_lower, 1, likeness)
    return by_lower[found[0]] if found else None
