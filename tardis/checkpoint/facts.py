"""What a job ran on, and whether a container is close enough to that to carry it on."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import xxhash

from tardis.bundle import config, cpu, seccomp
from tardis.bundle.config import Bundle
from tardis.records import stored

# The x86 flags that stand for instructions of a user's program. The rest describe the kernel's side.
_X86_INSTRUCTIONS = re.compile(
    r"(sse|ssse|avx|amx|fma|bmi|sha|xsave(opt|c)?$|xop|aes|vaes|v?pclmul|gfni|f16c|popcnt|abm|adx|movbe"
    r"|rdrand|rdseed|cx16|rtm$|pni|movdir|serialize)"
)
# The x86 flags that add registers to the XSAVE area. glibc measures that area once, when a process starts,
# and saves all that the CPU has in so many bytes of the stack whenever it binds a symbol.
_REGISTER_SETS = frozenset({"avx", "avx512f", "amx_tile", "mpx", "apx"})


@stored(
    "command user image mounts terminal privileges variables architecture cpu_features kernel criu "
    "register_sets baseline"
)
@dataclass(frozen=True)
class Facts:
    command: tuple[str, ...]
    user: str
    # None if the root file system is not an overlay whose layers can be read.
    image: str | None
    # Destination and type. Sources differ on every node.
    mounts: dict[str, str]
    terminal: bool
    # A restored process keeps these, whatever the new container's config says.
    privileges: tuple[str, ...]
    # A digest of each value.
    variables: dict[str, str]
    architecture: str
    cpu_features: tuple[str, ...]
    kernel: str
    criu: str = ""
    # None in a checkpoint of the first release, whose `cpu_features` name most of them.
    register_sets: tuple[str, ...] | None = None
    # The level that the job has been held to since its first start. `cpu_features` are then that level's.
    baseline: str | None = None


def gather(bundle: Bundle, image: str | None, baseline: str | None = None) -> Facts:
    user = bundle.process.get("user") or {}
    return Facts(
        command=tuple(map(str, bundle.process.get("args") or ())),
        user=f"{user.get('uid', 0)}:{user.get('gid', 0)}",
        image=image,
        mounts={
            config.destination_of(each): "bind" if config.is_bind(each) else str(each.get("type", ""))
            for each in bundle.mounts
        },
        terminal=bool(bundle.process.get("terminal")),
        privileges=tuple(sorted(set(_privileges(bundle)))),
        variables={
            name: xxhash.xxh3_64_hexdigest(f"{name}={value}".encode(errors="backslashreplace"))
            for name, value in bundle.variables.items()
            if name != "HOSTNAME" and not name.startswith("TARDIS_")
        },
        architecture=os.uname().machine,
        cpu_features=cpu.features(baseline) if baseline in cpu.LEVELS else cpu_features(),
        kernel=os.uname().release,
        register_sets=tuple(sorted(_register_sets())),
        baseline=baseline,
    )


def cpu_features() -> tuple[str, ...]:
    key, words = cpu.flags()
    kept = filter(_X86_INSTRUCTIONS.match, words) if key == "flags" else {*words} - {"evtstrm", "cpuid"}
    return tuple(sorted(kept))


def _register_sets() -> frozenset[str]:
    return _REGISTER_SETS.intersection(cpu.flags()[1])


def _privileges(bundle: Bundle) -> Iterator[str]:
    for names in (bundle.process.get("capabilities") or {}).values():
        yield from map(str, names or ())
    if not seccomp.has_own_profile(bundle.spec):
        yield "no seccomp filter"
    if not bundle.process.get("noNewPrivileges"):
        yield "privilege escalation"
    if not (bundle.spec.get("root") or {}).get("readonly"):
        yield "a writable root"
    for kind in {"pid", "network", "ipc", "uts", "mount", "user"} - bundle.namespaces.keys():
        yield f"the host's {kind} namespace"
    for mount in bundle.mounts:
        if config.is_bind(mount) and config.is_writable(mount):
            yield f"write access to {config.destination_of(mount)}"


def machine_differences(then: Facts) -> list[str]:
    if then.architecture != os.uname().machine:
        return [f"the architecture was {then.architecture} and is {os.uname().machine}"]
    if missing := set(then.cpu_features) - set(cpu_features()):
        return [f"this CPU lacks features that the job may use: {_some(missing)}"]
    if then.baseline:
        return []
    had, has = then.register_sets, _register_sets()
    if had is None:
        had, has = then.cpu_features, has.intersection(cpu_features())
    if then.cpu_features and (added := has.difference(had)):
        return [f"this CPU has more registers than the job has left room to save: {_some(added)}"]
    return []


def differences(then: Facts, now: Facts) -> list[str]:
    """Each reason why the checkpoint is not this container's. Arguments may be secret: none is quoted."""
    found = machine_differences(then)
    if then.command != now.command:
        pairs = enumerate(zip((*then.command, None), (*now.command, None), strict=False))
        first = next(index for index, (old, new) in pairs if old != new)
        found.append(f"the command differs, from its word {first + 1}")
    if then.user != now.user:
        found.append(f"the user was {then.user} and is {now.user}")
    if then.image and now.image and then.image != now.image:
        found.append("the image's content differs")
    if changed := {point for point, _ in then.mounts.items() ^ now.mounts.items()}:
        found.append(f"the mounts differ at {_some(changed)}")
    if then.terminal != now.terminal:
        found.append(f"the job had {'a' if then.terminal else 'no'} terminal")
    gone = {f"write access to {point}" for point in changed}
    if lost := set(then.privileges) - set(now.privileges) - gone:
        found.append(f"the job had privileges that this container does not: {_some(lost)}")
    return found


def changed_variables(then: Facts, now: Facts) -> list[str]:
    return sorted({name for name, _ in then.variables.items() ^ now.variables.items()})


def _some(names: Iterable[str], limit: int = 8) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:limit]) + (f" and {len(ordered) - limit} more" if ordered[limit:] else "")
