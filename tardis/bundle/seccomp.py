"""Keeping a container from io_uring and multipath TCP, which CRIU cannot save.

Programs that try either expect that a kernel may refuse, and then use epoll or plain TCP. No edit here lets
through a call that the container's own profile stops.
"""

from __future__ import annotations

import errno
import os

from tardis.bundle.config import Bundle, Spec

# Set on a container whose profile is ours alone.
_ADDED = "tardis.seccomp-added"
_LETS_THROUGH = "SCMP_ACT_ALLOW", "SCMP_ACT_LOG"
_PROTOCOL, _MPTCP = 2, 262
# A filter kills the calls of any architecture that it does not name.
_ARCHITECTURES = {
    "x86_64": ["SCMP_ARCH_X86_64", "SCMP_ARCH_X86", "SCMP_ARCH_X32"],
    "aarch64": ["SCMP_ARCH_AARCH64", "SCMP_ARCH_ARM"],
}


def has_own_profile(spec: Spec) -> bool:
    return bool((spec.get("linux") or {}).get("seccomp")) and _ADDED not in (spec.get("annotations") or {})


def has_unconfined_nodejs(bundle: Bundle) -> bool:
    """Node.js opens a ring whenever it may, and has no switch for that. Engines' default profiles refuse."""
    if has_own_profile(bundle.spec):
        return False
    if os.path.basename((bundle.process.get("args") or [""])[0]) in ("node", "nodejs"):
        return True
    root, directories = bundle.rootfs, bundle.variables.get("PATH", "").split(":")[:64]
    return any(_has(str(root), f"{directory}/node") for directory in directories)


def block_unsaveable(spec: Spec) -> None:
    linux = spec["linux"] = spec.get("linux") or {}
    if not linux.get("seccomp"):
        architectures = _ARCHITECTURES.get(os.uname().machine, [])
        linux["seccomp"] = {"defaultAction": "SCMP_ACT_ALLOW", "architectures": architectures}
        spec["annotations"] = (spec.get("annotations") or {}) | {_ADDED: "true"}
    _block_io_uring(linux["seccomp"])
    _block_mptcp(linux["seccomp"])


def remove_added_profile(spec: Spec) -> None:
    if (spec.get("annotations") or {}).pop(_ADDED, None):
        spec["linux"].pop("seccomp", None)


def _block_io_uring(profile: Spec) -> None:
    allowing = _take_out(profile, "io_uring_setup")
    is_refused = any(not rule.get("args") for rule in _rules(profile, "io_uring_setup"))
    if (allowing or profile["defaultAction"] in _LETS_THROUGH) and not is_refused:
        _add(profile, {"names": ["io_uring_setup"], "action": "SCMP_ACT_ERRNO", "errnoRet": errno.ENOSYS})


def _block_mptcp(profile: Spec) -> None:
    """Among rules that overlap, libseccomp's choice is hard to foresee, so the allowing ones are narrowed."""
    rules = _rules(profile, "socket")
    if any(_decides_mptcp(rule) for rule in rules):
        return
    allowing = _take_out(profile, "socket")
    for rule in allowing:
        for conditions in _alternatives(rule):
            extra = [] if _PROTOCOL in _indexes(conditions) else [_protocol("SCMP_CMP_NE")]
            _add(profile, rule | {"names": ["socket"], "args": conditions + extra})
    if allowing or profile["defaultAction"] in _LETS_THROUGH:
        refusal = {"names": ["socket"], "action": "SCMP_ACT_ERRNO", "errnoRet": errno.EPROTONOSUPPORT}
        _add(profile, refusal | {"args": [_protocol("SCMP_CMP_EQ")]})


def _decides_mptcp(rule: Spec) -> bool:
    conditions = rule.get("args") or []
    return rule["action"] not in _LETS_THROUGH and conditions in ([], [_protocol("SCMP_CMP_EQ")])


def _alternatives(rule: Spec) -> list[list[Spec]]:
    """runc reads a rule's conditions as alternatives if two of them are on one argument."""
    conditions = rule.get("args") or []
    return [conditions] if len(_indexes(conditions)) == len(conditions) else [[each] for each in conditions]


def _indexes(conditions: list[Spec]) -> set[int]:
    return {each["index"] for each in conditions}


def _protocol(comparison: str) -> Spec:
    return {"index": _PROTOCOL, "value": _MPTCP, "op": comparison}


def _rules(profile: Spec, call: str) -> list[Spec]:
    return [rule for rule in profile.get("syscalls") or [] if call in rule["names"]]


def _take_out(profile: Spec, call: str) -> list[Spec]:
    """Remove `call` from the rules that let it through, and return those."""
    allowing = [rule for rule in _rules(profile, call) if rule["action"] in _LETS_THROUGH]
    for rule in allowing:
        rule["names"] = [name for name in rule["names"] if name != call]
    if allowing:
        profile["syscalls"] = [rule for rule in profile["syscalls"] if rule["names"]]
    return allowing


def _add(profile: Spec, rule: Spec) -> None:
    profile["syscalls"] = [*(profile.get("syscalls") or []), rule]


def _has(root: str, path: str) -> bool:
    """Follows no link, which would lead to the host's files."""
    for name in filter(None, path.split("/")):
        if name == ".." or os.path.islink(root):
            return False
        root = f"{root}/{name}"
    return os.path.lexists(root)
