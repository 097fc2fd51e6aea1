"""Each page is read from a file, is read from an ancestor's, or is lazy, and is the page that was saved."""

import random
from array import array
from collections import Counter

import pytest

from tardis.checkpoint.packs import placement, unpacking
from tardis.checkpoint.packs.frames import PAGE
from tardis.checkpoint.packs.images import Images
from tardis.checkpoint.packs.index import ZERO, Frame, Index
from tardis.checkpoint.packs.pages import Writer
from tardis.criu import image_file, memory_maps, pagemaps

ANONYMOUS, OF_A_FILE, COULD_BE_LAZY = 1 << 9, 1 << 6, 2


def image(*messages):
    return bytes(8) + b"".join(image_file.sized(image_file.encode(each)) for each in messages)


def family(seed):
    """By pid: the parent, the areas, and a tag for each page."""
    chance, made = random.Random(seed), {}
    for pid in range(1, 6):
        parent = chance.randrange(1, pid) if pid > 1 else 0
        pages = dict(made[parent][2]) if parent else {n: n for n in range(100, 700)}
        for _ in range(6):
            for n in range(first := chance.randrange(100, 680), first + chance.randrange(20)):
                pages[n] = chance.getrandbits(60) + 1000
            pages.pop(chance.randrange(100, 700), None)
        cut = chance.randrange(200, 600)
        areas = {range(100, 120): OF_A_FILE, range(120, cut): ANONYMOUS, range(cut, 700): ANONYMOUS}
        made[pid] = parent, areas, pages
    return made


def saved(processes, maps):
    index, frames = (base := Index("images")).successor(), {}
    images = Images(writer := Writer(index, base, frames.__setitem__))
    for pid, (_, areas, pages) in processes.items():
        images.begin(name := pagemaps.pages_name(pid))
        entries = pagemaps.header(pid)
        for page in sorted(pages):
            data = pages[page].to_bytes(PAGE)
            images.add(
                name,
                pagemaps.name(pid),
                page * PAGE,
                PAGE,
                lambda it, data=data: it.__setitem__(slice(None), data),
            )
            entries += pagemaps.entry(page * PAGE, 1, pagemaps.PRESENT | COULD_BE_LAZY)
        (maps / pagemaps.name(pid)).write_bytes(entries)
        listed = (
            [(1, it.start * PAGE), (2, it.stop * PAGE), (6, 0), (7, kind)] for it, kind in areas.items()
        )
        (maps / memory_maps.name(pid)).write_bytes(
            image([(12, 1), *((14, image_file.encode(it)) for it in listed)])
        )
    (maps / memory_maps.TREE).write_bytes(image(*([(1, pid), (2, it[0])] for pid, it in processes.items())))
    writer.flush()
    index.files |= {each.name: 0 for each in maps.iterdir()}
    return index, frames


def tag_at(position, index, frames):
    number, slot = divmod(index.locations[position], 256)
    return int.from_bytes(frames[number][slot * PAGE : (slot + 1) * PAGE])


def as_criu_reads(directory, pid, files):
    """The tag of each page in the pagemap, and the pages that it has from the directory `parent`."""
    head, *rows = (dict(image_file.decode(it)) for it in image_file.read(directory / pagemaps.name(pid)))
    own, inherited, tags = (
        iter(files.get((directory / pagemaps.pages_name(head[1])).resolve(), ())),
        set(),
        {},
    )
    for row in rows:
        for page in range(row[1] // PAGE, row[1] // PAGE + row[5]):
            if row[4] == pagemaps.IN_PARENT:
                inherited.add(page)
            else:
                tags[page] = next(own)
    above = as_criu_reads(directory / "parent", pid, files)[0] if inherited else {}
    return tags | {page: above[page] for page in inherited}, inherited


@pytest.mark.parametrize("lazy_within", [0, 1 << 30])
@pytest.mark.parametrize("seed", range(5))
def test_every_process_gets_its_own_pages(tmp_path, monkeypatch, seed, lazy_within):
    monkeypatch.setattr(placement, "WORTHWHILE", 1)
    monkeypatch.setattr(placement, "_SMALL", 0)
    (maps := tmp_path / "maps").mkdir()
    index, frames = saved(processes := family(seed), maps)
    distinct = {tag for _, _, pages in processes.values() for tag in pages.values()}
    assert len(distinct) <= sum(map(len, frames.values())) // PAGE < 1.1 * len(distinct)

    pieces, lazy = placement.PagePlan(index, maps, lazy_within=lazy_within).write(tmp_path, tmp_path)
    assert bool(lazy) == bool(lazy_within)
    files = {}
    for position, size, path, offset in pieces:
        assert offset == len(files.setdefault(path, [])) * PAGE
        files[path] += [tag_at(position + n, index, frames) for n in range(size // PAGE)]
    for pid, (parent, _, pages) in processes.items():
        read, inherited = as_criu_reads(tmp_path, pid, files)
        later = {
            it.page + n: tag_at(it.position + n, index, frames)
            for it in lazy.get(pid, ())
            for n in range(it.pages)
        }
        assert read | later == pages and not read.keys() & later.keys() and min(later, default=120) >= 120
        if parent:
            assert inherited == {page for page, tag in pages.items() if processes[parent][2].get(page) == tag}
            ours, theirs = (memory_maps.read(tmp_path / memory_maps.name(it)).areas for it in (pid, parent))
            assert all(area in theirs for area in ours if inherited & {*area})


@pytest.mark.parametrize("seed", range(10))
def test_rows_list_each_stored_page_once(seed, monkeypatch):
    monkeypatch.setattr("tardis.checkpoint.packs.index._BLOCK", 1000)
    chance, index = random.Random(seed), Index("images")
    index.frames = {number: Frame("", 0, 0, 256, 0) for number in (0, 1, 2, 255, 256, 0xFFFF)}
    while len(index.locations) < 5000:
        first = chance.choice([*index.frames]) * 256 + chance.choice([0, 255, chance.randrange(256)])
        row = range(first, min(first + chance.choice([1, 2, 256]), (first | 255) + 1))
        index.locations += array("I", [ZERO] * chance.choice([0, 0, 1, 300]) + [*row])
    found = [
        (position + n, number * 256 + slot + n)
        for number, row in unpacking.rows(index).items()
        for position, slot, count in unpacking.triples(row)
        for n in range(count)
    ]
    assert sorted(found) == [each for each in enumerate(index.locations) if each[1] != ZERO]
    assert index.uses() == Counter(each // 256 for each in index.locations if each != ZERO)
