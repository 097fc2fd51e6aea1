"""Runs the contestants in turns, and prints medians, spreads and ratios as Markdown."""

import argparse
import os
import re
import statistics
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path

from integration.bench import (
    baseline,
    buckets,
    contestants,
    crowd,
    fleet,
    groups,
    incremental,
    overhead,
    sizes,
    volumes,
)
from integration.bench.contestants import LIMITED, SHARED
from integration.bench.stage import LARGE, REFERENCE, SPOT, TINY, Stage
from integration.testbed import bucket
from integration.testbed.node import Node

SUITES = (
    *("tiny", "reference", "large", "limited", "spot", "chain", "encrypted", "bucket", "listing"),
    *("lazy", "ahead", "unchanged", "forked", "huge"),
    *("writes", "reads", "pass-through", "execs", "agent", "crowd", "group", "traffic"),
    *("baseline", "fleet"),
)
DELAYS = {"Tardis": 0, "Tardis, 50 ms more": 0.05}
LINKS = {f"{name}, 1 Gbit/s": delay for name, delay in DELAYS.items()}
PEERS = "Podman", "containerd"
# The suite, the figure, whose over whose (the lowest of several, or else 1), and the target.
RATIOS = [
    *(("reference", each, "Tardis", PEERS, 0.5) for each in ("checkpoint", "restore")),
    *(("reference", each, "Tardis, no engine", ["floor"], 1.3) for each in ("checkpoint", "restore")),
    *(("tiny", each, "Tardis", ["Podman"], 1) for each in ("checkpoint", "restore")),
    ("pass-through", "ctr run --rm", "Tardis", ["runc"], 1.1),
    *(("pass-through", each, "Tardis", ["runc"], 1.25) for each in ("state", "ps", "exec")),
    *(("limited", each, "Tardis", ["Podman"], 1) for each in ("checkpoint", "bytes")),
    ("limited", "frozen", "Tardis, timed", ["runc, local disk"], 1.3),
    ("tiny", "restore", "Tardis", ["containerd"], 2),
    ("limited", "bytes", "Tardis, timed", ["Tardis"], 0.015),
    ("limited", "checkpoint / transfer", "Tardis", [], 1.2),
    ("reference", "restore", "Tardis, format 2", ["containerd"], 0.333),
    ("lazy", "first answer", "4 GiB, sweeping", ["128 MiB"], 1.5),
    ("lazy", "all in / transfer", "4 GiB, sweeping", [], 1.2),
    ("lazy", "all in / transfer", "4 GiB, at random", [], 1.5),
    ("lazy", "room MiB", "4 GiB, sweeping", [], 200),
    ("ahead", "frozen / transfer", "4 GiB", [], 0.2),
    ("unchanged", "each GiB", "Tardis", ["hashing alone"], 1.3),
    ("forked", "% of PSS", "Tardis", [], 130),
    *(("spot", "checkpoint", "Tardis", [each], 0.167) for each in ("Podman", "Tardis, format 1")),
    ("spot", "peak MiB", "Tardis", [], 150 + SPOT.memory // 100),
    ("chain", "restore", "after 50", ["after the first"], 1.3),
    ("chain", "bytes", "after 50", ["after the first"], 2),
    *(("encrypted", each, "with a key", ["without"], 1.15) for each in ("checkpoint", "restore")),
    *(
        ("bucket", f"{each} / transfer", name, [], 1.3)
        for each in ("checkpoint", "verify")
        for name in DELAYS | LINKS
    ),
    *(("writes", "frozen", each, ["nothing new"], 1.2) for each in ("2 GiB of new files", "a million files")),
    ("traffic", "4 GiB", "moved", ["never moved"], 1.11),
    ("reads", "reading", "Tardis", ["runc"], 1.05),
    *(("large", each, "Tardis", ["Tardis, reference"], 11) for each in ("checkpoint", "restore")),
]


def entrants(stage: Stage, suite: str) -> dict:
    if suite == "pass-through":
        return {
            name: partial(overhead.pass_through, stage, runtime)
            for name, runtime in (("Tardis", "tardis-runc"), ("runc", "runc"))
        }
    if suite == "execs":
        return {
            "runc": partial(overhead.execs, stage, "runc"),
            "Tardis": partial(overhead.execs, stage, "tardis-runc"),
            "Tardis, to be saved": partial(overhead.execs, stage, "tardis-runc", "TARDIS_SAVE_EXEC=1"),
        }
    if suite == "group":
        return {
            name: partial(groups.frozen, stage, name != "alone") for name in ("a group of eight", "alone")
        }
    if suite == "baseline":
        return {level: partial(baseline.work, stage, level) for level in ("off", "x86-64-v3")}
    if suite == "traffic":
        return {name: partial(groups.traffic, stage, name == "moved") for name in ("moved", "never moved")}
    if suite == "writes":
        return {
            "nothing new": partial(volumes.timed_checkpoint, stage),
            "2 GiB of new files": partial(volumes.timed_checkpoint, stage, new_gib=2),
            "a million files": partial(volumes.timed_checkpoint, stage, files=1_000_000),
        }
    if suite == "reads":
        return {name: partial(volumes.small_files, stage, name == "Tardis") for name in ("Tardis", "runc")}
    if suite in ("lazy", "ahead", "huge"):
        stage.limited_store(LIMITED)
    if suite == "lazy":
        large = {f"4 GiB, {it}": partial(sizes.restore, stage, 4096, it) for it in ("sweeping", "at random")}
        return {"128 MiB": partial(sizes.restore, stage, 128, "sweeping"), **large}
    if suite == "ahead":
        return {"4 GiB": partial(sizes.busy_checkpoint, stage, 4096)}
    if suite == "huge":
        return {
            "12 GiB, at rest": partial(sizes.restore, stage, 12288, "sweeping"),
            "12 GiB, changing": partial(sizes.busy_checkpoint, stage, 12288),
        }
    if suite == "unchanged":
        return {
            name: partial(sizes.unchanged, stage, name == "Tardis") for name in ("Tardis", "hashing alone")
        }
    if suite == "forked":
        return {"Tardis": partial(sizes.forked, stage)}
    if suite == "agent":
        return {"Tardis": partial(overhead.idle_agent, stage)}
    if suite == "crowd":
        return {"Tardis": partial(crowd.stop_at_once, stage)}
    if suite == "limited":
        stage.limited_store(LIMITED)
        return {
            "Tardis": partial(contestants.tardis, stage, REFERENCE, LIMITED),
            "Podman": partial(contestants.podman, stage, REFERENCE, LIMITED, synced=True),
            "Tardis, timed": partial(contestants.frozen_by_tardis, stage, REFERENCE, LIMITED),
            "runc, local disk": partial(contestants.frozen_by_runc, stage, REFERENCE),
        }
    if suite == "spot":
        stage.limited_store(LIMITED)
        return {
            "Tardis": partial(
                overhead.with_peak_memory,
                stage,
                partial(incremental.last_checkpoint, stage, 2),
                r"bin/tardis-|task$",
            ),
            "Tardis, format 1": partial(incremental.last_checkpoint, stage, 1),
            "Podman": partial(contestants.podman, stage, SPOT, LIMITED, synced=True),
        }
    if suite == "bucket":
        return {
            name: partial(buckets.transfer_over_a_link if name in LINKS else buckets.transfer, stage, delay)
            for name, delay in (DELAYS | LINKS).items()
        }
    if suite == "listing":
        return {name: partial(buckets.listing, stage, delay) for name, delay in DELAYS.items()}
    if suite == "chain":
        counts = {"after the first": 0, "after 50": 50}
        return {name: partial(incremental.restore_after, stage, count) for name, count in counts.items()}
    if suite == "encrypted":
        return {
            "with a key": partial(incremental.encrypted, stage),
            "without": partial(contestants.tardis, stage, REFERENCE, SHARED),
        }
    workload = {"tiny": TINY, "reference": REFERENCE, "large": LARGE}[suite]
    everyone = {
        "Tardis": contestants.tardis,
        "Podman": contestants.podman,
        "containerd": contestants.containerd,
        "Tardis, no engine": contestants.tardis_bare,
        "floor": contestants.floor,
    }
    chosen = {name: partial(measure, stage, workload) for name, measure in everyone.items()}
    if suite == "reference":
        chosen["Tardis, format 2"] = partial(contestants.tardis, stage, workload, SHARED)
    if suite == "large":
        chosen["Tardis"] = partial(overhead.with_peak_memory, stage, chosen["Tardis"])
        chosen["Tardis, reference"] = partial(contestants.tardis, stage, REFERENCE)
        # The peers would take ten minutes a round.
        for name in *PEERS, "Tardis, no engine":
            del chosen[name]
    return chosen


def measure(stage: Stage, suite: str, rounds: int, only: list[str]) -> dict:
    chosen = [item for item in entrants(stage, suite).items() if not only or item[0] in only]
    samples = defaultdict(lambda: defaultdict(list))
    turns = {"pass-through": 20 * rounds, "agent": 1, "huge": 1}
    turns |= dict.fromkeys(("large", "lazy", "ahead", "spot", "chain", "crowd"), min(rounds, 3))
    for turn in range(turns.get(suite, rounds)):
        # Nobody always goes first.
        for name, contestant in chosen[turn % len(chosen) :] + chosen[: turn % len(chosen)]:
            for figure, value in contestant().items():
                samples[name][figure].append(value)
        print(".", end="", file=sys.stderr, flush=True)
    return samples


def cell(figure: str, values: list[float]) -> str:
    if not values:
        return ""
    has_its_unit = figure.endswith(("MiB", "containers", "transfer", "requests")) or "%" in figure
    scale, unit = (1e-6, " MB") if figure == "bytes" else (1, "") if has_its_unit else (1, " s")
    if unit == " s" and statistics.median(values) < 0.2:
        scale, unit = 1000, " ms"
    middle, low, high = (
        f"{float(f'{pick(values) * scale:.3g}'):g}" for pick in (statistics.median, min, max)
    )
    return f"{middle}{unit}" + (f" ({low} to {high})" if low != high else "")


def report(suite: str, samples: dict) -> None:
    figures = list(dict.fromkeys(figure for each in samples.values() for figure in each))
    print(f"\n\n| {suite} | {' | '.join(figures)} |\n|{'---|' * (len(figures) + 1)}")
    for name, each in samples.items():
        print(f"| {name} | {' | '.join(cell(figure, each.get(figure, [])) for figure in figures)} |")
    print()
    for _, figure, ours, theirs, target in (each for each in RATIOS if each[0] == suite):
        if all(name in samples for name in (ours, *theirs)):
            medians = {name: statistics.median(samples[name][figure]) for name in (ours, *theirs)}
            best = min(theirs, key=medians.get, default=None)
            ratio = medians[ours] / medians.get(best, 1)
            verdict = "met" if ratio <= target else "MISSED"
            print(
                f"- {figure}: {ours}{f' / {best}' if best else ''} = {ratio:.3g}; target {target}: {verdict}"
            )


def main() -> None:
    parser = argparse.ArgumentParser("./run bench", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"{', '.join(SUITES)}; all by default")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", action="append", default=[], metavar="CONTESTANT")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"there is no suite {min(unknown)}")
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE") >> 30
    cpu = model[1] if model else os.uname().machine
    print(f"{os.cpu_count()} cores ({cpu}), {memory} GiB, Linux {os.uname().release}")
    for suite in arguments.suites or SUITES:
        if suite == "fleet":
            report(suite, fleet.controller())
            continue
        with Node(
            "bench", layers=[bucket.layer()] if suite in ("bucket", "listing") else [], memory_gib=20
        ) as node:
            stage = Stage(node)
            contestants.tardis(stage, TINY)  # Starts the agent and fills Python's and Tardis's caches.
            with overhead.bystander(stage):
                report(suite, measure(stage, suite, arguments.rounds, arguments.only))


if __name__ == "__main__":
    main()
