"""Findings that name the process at fault."""

from __future__ import annotations

from dataclasses import replace

from tardis import units
from tardis.checkpoint.findings import Finding, Verdict
from tardis.linux import process
from tardis.linux.descriptors import Descriptor

_MAX_SUBJECT = 200


def on_process(
    pid: int, kind: str, verdict: Verdict, message: str, remedy: str, may_pass: bool = False
) -> Finding:
    name, inner = units.show_text(process.name(pid)), process.inner_pid(pid)
    return Finding(kind, verdict, message, remedy, f"process {inner}", name, inner, may_pass)


def on_holder(
    held: Descriptor,
    kind: str,
    verdict: Verdict,
    message: str,
    remedy: str,
    subject: str = "",
    may_pass: bool = False,
) -> Finding:
    """`{}` in the message stands for the subject, which by default is the descriptor's target."""
    subject = shorten(subject or held.target)
    found = on_process(held.pid, kind, verdict, message.replace("{}", subject), remedy, may_pass)
    return replace(found, subject=subject)


def shorten(name: str) -> str:
    text = units.show_text(name)
    return text if len(text) <= _MAX_SUBJECT else f"...{text[3 - _MAX_SUBJECT :]}"
