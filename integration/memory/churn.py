"""For a job: seeded random changes to its memory, and what each page must then hold."""

import ctypes
import hashlib
import os
import random
import threading

PAGE = 4096
READ_WRITE, PRIVATE_ANONYMOUS, MAY_MOVE, FIXED, DONT_UNMAP, DONT_NEED = 3, 0x22, 1, 2, 4, 4
libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = libc.mremap.restype = ctypes.c_long


def call(name, *arguments):
    if (result := getattr(libc, name)(*map(ctypes.c_long, arguments))) == -1:
        raise OSError(ctypes.get_errno(), name)
    return result


def content(tag):
    return hashlib.sha512(b"%d" % tag).digest() * 64 if tag else bytes(PAGE)


class Region:
    """A mapping, and a tag for each of its pages. 0 stands for zeros."""

    def __init__(self, pages, address=None):
        self.tags = [0] * pages
        self.address = address or call("mmap", 0, pages * PAGE, READ_WRITE, PRIVATE_ANONYMOUS, -1, 0)

    @property
    def size(self):
        return len(self.tags) * PAGE

    def write(self, page, tag):
        self.tags[page] = tag
        ctypes.memmove(self.address + page * PAGE, content(tag), PAGE)

    def wrong(self, pages=None):
        found = ((n, ctypes.string_at(self.address + n * PAGE, PAGE)) for n in pages or range(len(self.tags)))
        return [hex(self.address + n * PAGE) for n, data in found if data != content(self.tags[n])]


class Churn:
    def __init__(self, seed, regions, pages):
        self.random, self.faults, self.done = random.Random(seed), [], {}
        self.regions = [Region(pages) for _ in range(regions)]
        for region in self.regions:
            for page in range(pages):
                if self.random.random() < 0.97:
                    region.write(page, self.random.getrandbits(60))

    def run(self, steps, kinds):
        for kind in self.random.choices(kinds, k=steps):
            region = self.random.choice(self.regions)
            first = self.random.randrange(len(region.tags))
            getattr(self, kind)(
                region, range(first, min(first + self.random.randint(1, 300), len(region.tags)))
            )
            self.done[kind] = self.done.get(kind, 0) + 1

    def wrong(self):
        return self.faults + [page for region in self.regions for page in region.wrong()]

    def read(self, region, pages):
        self.faults += region.wrong(pages[:1])

    def write(self, region, pages):
        region.write(pages[0], self.random.getrandbits(60))

    def send(self, region, pages):
        """The kernel is the first to touch it."""
        reader, writer = os.pipe()
        call("write", writer, region.address + pages[0] * PAGE, PAGE)
        self.faults += ["sent"] * (os.read(reader, PAGE) != content(region.tags[pages[0]]))
        os.close(reader)
        os.close(writer)

    def discard(self, region, pages):
        call("madvise", region.address + pages[0] * PAGE, len(pages) * PAGE, DONT_NEED)
        region.tags[pages.start : pages.stop] = [0] * len(pages)

    def grow(self, region, pages):
        region.address = call(
            "mremap", region.address, region.size, region.size + len(pages) * PAGE, MAY_MOVE
        )
        region.tags += [0] * len(pages)
        self.faults += region.wrong([len(region.tags) - 1])

    def shrink(self, region, pages):
        """What is given back is then taken again in place, if it is still free."""
        kept = max(len(region.tags) - len(pages), 1)
        call("mremap", region.address, region.size, kept * PAGE, 0)
        del region.tags[kept:]
        self.grow(region, pages)

    def move(self, region, _):
        target = Region(len(region.tags)).address
        region.address = call("mremap", region.address, region.size, region.size, MAY_MOVE | FIXED, target)

    def move_and_keep(self, region, _):
        self.regions.append(Region(len(region.tags), region.address))
        region.address = call("mremap", region.address, region.size, region.size, MAY_MOVE | DONT_UNMAP, 0)

    def cut(self, region, pages):
        """Unmap some pages in the middle."""
        if pages.start and pages.stop < len(region.tags):
            call("munmap", region.address + pages.start * PAGE, len(pages) * PAGE)
            self.regions.append(rest := Region(0, region.address + pages.stop * PAGE))
            rest.tags, region.tags = region.tags[pages.stop :], region.tags[: pages.start]

    def fork(self, *_):
        if not (child := os.fork()):
            self.run(8, ["read", "grow", "move", "discard", "read"])
            os._exit(bool(self.faults))
        self.faults += ["child"] * bool(os.waitpid(child, 0)[1])


def in_threads(churns, steps, kinds):
    threads = [threading.Thread(target=each.run, args=(steps, kinds)) for each in churns]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
