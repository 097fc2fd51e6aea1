"""The exit codes of the `tardis` command, as in docs/reference/commands.md. Click gives 2 for bad usage."""

from __future__ import annotations

from collections.abc import Sequence

from tardis.errors import reason_of

FAILED, NOT_FOUND, AMBIGUOUS, HELD, UNUSABLE, STORE_FAILED, EXISTS = 1, 3, 4, 5, 6, 7, 8

_CAUSES = {
    NOT_FOUND: "not_found",
    AMBIGUOUS: "ambiguous",
    HELD: "busy claim_held claim_lost",
    UNUSABLE: "damaged newer_format forged bad_key not_encrypted",
    STORE_FAILED: "storage_stalled storage_unavailable storage_missing bucket_denied bucket_unsafe "
    "path_refused disk_full read_only",
    EXISTS: "exists",
}


def code_for(error: BaseException) -> int:
    return next((code for code, reasons in _CAUSES.items() if reason_of(error) in reasons.split()), FAILED)


def after(errors: Sequence[BaseException]) -> SystemExit:
    """For a command that went on in spite of `errors`, and has reported them. The first one decides."""
    return SystemExit(code_for(errors[0]) if errors else 0)
