"""What a job ran on, and whether a container is close enough to that to carry it on."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from tardis.bundle import config, cpu, cpuid_trap, seccomp
from tardis.bundle.config import Bundle
from tardis.checkpoint import gpu_facts, own_names, variables
from tardis.checkpoint.gpu_facts import GpuFacts
from tardis.records import stored

# The x86 flags that stand for instructions of a user's program. The rest describe the kernel's side.
_X86_INSTRUCTIONS = re.compile(
    r"(sse|ssse|avx|amx|fma|bmi|sha|xsave(opt|c)?$|xop|aes|vaes|v?pclmul|gfni|f16c|popcnt|abm|adx|movbe"
    r"|rdrand|rdseed|cx16|rtm$|pni|movdir|serialize)"
)
# The x86 flags that add registers to the XSAVE area. glibc measures that area once, when a process starts,
# and saves all that the CPU has in so many bytes of the stack whenever it binds a symbol.
REGISTER_SETS = frozenset({"avx", "avx512f", "amx_tile", "mpx", "apx"})


@stored(
    "command user image mounts terminal privileges variables architecture cpu_features kernel criu "
    "register_sets baseline own_names cwd image_id first_cpu gpu"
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
    # The level that the job has been held to since its first start. `cpu_features` are that level's, if
    # the job could see no others.
    baseline: str | None = None
    # The container's, pod's and node's names and addresses that its variables had in them, with their kinds.
    # This and `cwd` are None in a checkpoint of an earlier release.
    own_names: dict[str, str] | None = None
    cwd: str | None = None
    # What the engine calls the image's content. If it is the same at a restore, so is `image`.
    image_id: str | None = None
    # The features of the CPU on which a job with a baseline started.
    first_cpu: tuple[str, ...] = ()
    gpu: GpuFacts | None = None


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
        variables=variables.digests(cpuid_trap.as_given(bundle.variables)),
        architecture=os.uname().machine,
        cpu_features=cpu_features(),
        kernel=os.uname().release,
        register_sets=tuple(sorted(register_sets())),
        baseline=baseline,
        own_names=own_names.in_use(bundle),
        cwd=str(bundle.process.get("cwd") or "/"),
    )


def cpu_features() -> tuple[str, ...]:
    key, words = cpu.flags()
    kept = filter(_X86_INSTRUCTIONS.match, words) if key == "flags" else {*words} - {"evtstrm", "cpuid"}
    return tuple(sorted(kept))


def register_sets() -> frozenset[str]:
    return REGISTER_SETS.intersection(cpu.flags()[1])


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


def lacking(features: Iterable[str]) -> str:
    """Names those that this CPU does not have."""
    return _some(set(features) - set(cpu_features()))


def machine_differences(then: Facts) -> list[str]:
    return [*_cpu_differences(then), *(gpu_facts.differences(then.gpu) if then.gpu else ())]


def driver_differences(then: Facts, now: Facts) -> list[str]:
    changed = _drivers_among(_changed_mounts(then, now), then)
    return [f"the files of the GPU's driver differ at {_some(changed, 3)}"] if changed else []


def _changed_mounts(then: Facts, now: Facts) -> set[str]:
    return {point for point, _ in then.mounts.items() ^ now.mounts.items() if not gpu_facts.is_request(point)}


def _drivers_among(points: set[str], then: Facts) -> set[str]:
    """The container toolkit mounts what the node's driver has."""
    return set(filter(gpu_facts.is_the_drivers, points)) if then.gpu else set()


def _cpu_differences(then: Facts) -> list[str]:
    if then.architecture != os.uname().machine:
        return [f"the architecture was {then.architecture} and is {os.uname().machine}"]
    if missing := lacking(then.cpu_features):
        return [f"this CPU lacks features that the job may use: {missing}"]
    if then.baseline:
        return []
    had, has = then.register_sets, register_sets()
    if had is None:
        had, has = then.cpu_features, has.intersection(cpu_features())
    if then.cpu_features and (added := has.difference(had)):
        return [f"this CPU has more registers than the job has left room to save: {_some(added)}"]
    return []


def compare_variables(then: Facts, bundle: Bundle, ignored: tuple[str, ...]) -> variables.Comparison:
    now, names_now = cpuid_trap.as_given(bundle.variables), own_names.in_use(bundle)
    return variables.Comparison(then.variables, then.own_names, now, names_now, ignored)


def changes(then: Facts, now: Facts, compared: variables.Comparison) -> list[str]:
    """Each way in which its owner has changed the container. No argument or value is quoted."""
    found = []
    for index, (old, new) in enumerate(itertools.zip_longest(then.command, now.command)):
        if old is None or new is None or not compared.is_same_word(old, new):
            found.append(f"the command differs, from its word {index + 1}")
            break
    if names := compared.by_the_owner():
        found.append(f"these variables differ: {_some(names)}")
    if then.cwd and then.cwd != now.cwd:
        found.append(f"the cwd was {then.cwd} and is {now.cwd}")
    if then.user != now.user:
        found.append(f"the user was {then.user} and is {now.user}")
    if then.image and now.image and then.image != now.image:
        found.append("the image's content differs")
    points = _changed_mounts(then, now)
    if changed := points - _drivers_among(points, then):
        found.append(f"the mounts differ at {_some(changed)}")
    if then.terminal != now.terminal:
        found.append(f"the job had {'a' if then.terminal else 'no'} terminal")
    gone = {f"write access to {point}" for point, _ in then.mounts.items() ^ now.mounts.items()}
    if lost := set(then.privileges) - set(now.privileges) - gone:
        found.append(f"the job had privileges that this container does not: {_some(lost)}")
    return found


def _some(names: Iterable[str], limit: int = 8) -> str:
    ordered = sorted(names)
    return ", ".join(ordered[:limit]) + (f" and {len(ordered) - limit} more" if ordered[limit:] else "")
