"""Building on the checkpoint before: taking its indexes over, without the packs that may have gone bad."""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor

import xxhash

from tardis import log
from tardis.checkpoint.manifest import File, Manifest, PackCheck
from tardis.checkpoint.packs import index_blob
from tardis.checkpoint.packs.sections import Sections
from tardis.linux import worker
from tardis.store.blobs import Blobs, NotABlobError

# Each checkpoint that can spare the time reads this share of the packs again, or at least so many bytes.
_SHARE, _AT_LEAST = 16, 64 << 20
_CHUNK = 4 << 20


def take_over(
    before: Manifest, blobs: Blobs, sections: Sections, *, in_a_hurry: bool, check_all: bool
) -> dict[str, PackCheck]:
    """Returns the packs that the new checkpoint may use. Raises RestoreError if the index is damaged."""
    assert before.contents
    indexes = index_blob.read(before, sections.key, blobs)
    tags, checks = blobs.tags(), before.contents.checks
    packs = {name: before.files[name] for index in indexes for name in index.packs}
    # A pack that the store describes otherwise than before has been written to, or copied.
    due = {name for name in packs if check_all or name not in checks or checks[name].tag != tags.get(name)}
    if not in_a_hurry or before.size <= _AT_LEAST // 4:
        budget = max(before.size // _SHARE, _AT_LEAST)
        for name in sorted(packs.keys() - due, key=lambda each: checks[each].time):
            if budget > 0:
                due.add(name)
                budget -= packs[name].size
    with ThreadPoolExecutor(4) as pool:
        verdicts = pool.map(lambda name: name in tags and _is_whole(name, packs[name], blobs), due)
        bad = {name for name, is_whole in zip(due, verdicts, strict=True) if not is_whole}
    if bad:
        log.error(
            "checkpoint.pack_damaged",
            f"{len(bad)} earlier packs are damaged, so their pages are stored again: {min(bad)}",
            reason="damaged",
            checkpoint=before.id,
            hint="Check the store's disks",
        )
    for index in indexes:
        index.forget(bad)
        sections.save(index)
    return {
        name: PackCheck(tags[name], time.time()) if name in due else checks[name]
        for name in packs.keys() - bad
    }


def _is_whole(name: str, file: File, blobs: Blobs) -> bool:
    digest = xxhash.xxh3_128()
    try:
        for offset in range(0, file.size, _CHUNK):
            # One byte more at the end, which must not be there.
            size = _CHUNK if offset + _CHUNK < file.size else file.size - offset + 1
            digest.update(blobs.read(name, offset, size, uncached=True))
            worker.pulse()
    except (FileNotFoundError, NotABlobError):
        return False
    return digest.hexdigest() == file.checksum
