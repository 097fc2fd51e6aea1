"""The exit codes of the `tardis` command, as in docs/reference/commands.md. Click gives 2 for bad usage."""

from __future__ import annotations

from collections.abc import Sequence

from tardis.errors import reason_of

FAILED, NOT_FOUND, AMBIGUOUS, HELD, UNUSABLE, STORE_FAILED, EXISTS = 1, 3, 4, 5, 6, 7, 8

_BY_REASON = {
    "not_found": NOT_FOUND,
    "ambiguous": AMBIGUOUS,
    "busy": HELD,
    "claim_held": HELD,
    "claim_lost": HELD,
    "damaged": UNUSABLE,
    "newer_format": UNUSABLE,
    "forged": UNUSABLE,
    "bad_key": UNUSABLE,
    "not_encrypted": UNUSABLE,
    "storage_stalled": STORE_FAILED,
    "storage_unavailable": STORE_FAILED,
    "storage_missing": STORE_FAILED,
    "bucket_denied": STORE_FAILED,
    "bucket_unsafe": STORE_FAILED,
    "path_refused": STORE_FAILED,
    "disk_full": STORE_FAILED,
    "read_only": STORE_FAILED,
    "exists": EXISTS,
}


def code_for(error: BaseException) -> int:
    return _BY_REASON.get(reason_of(error), FAILED)


def after(errors: Sequence[BaseException]) -> SystemExit:
    """For a command that went on in spite of `errors`, and has reported them. The first one decides."""
    return SystemExit(code_for(errors[0]) if errors else 0)
