"""Deleting the objects that no checkpoint of a job has any more. This needs no claim."""

from __future__ import annotations

import contextlib
from collections.abc import Collection

from tardis.bundle.job import Job
from tardis.store.blobs import NotABlobError
from tardis.store.bucket import head, layout
from tardis.store.bucket.blobs import BucketBlobs
from tardis.store.bucket.objects import Objects


def collect(objects: Objects, job: Job, keys: Collection[str]) -> None:
    """`keys` must have been listed before this call.

    A draft is named in the head before anything is written to it, and borrows only from the current
    checkpoint. So what a head has counted, and does not lead to, is dead for good. A head that is absent or
    out of date has not counted it.
    """
    home, found = layout.data_of(job), head.of(objects, job)
    # What cannot be read may lead anywhere.
    with contextlib.suppress(head.BadHeadError, NotABlobError):
        state = found.read()
        while True:
            names = {each.name for each in state.entries}
            doubtful = [key for key in keys if _has_left(key.split("/")[3], state)]
            entries = [BucketBlobs(objects, home, name) for name in names]
            if not (dead := [key for key in doubtful if not any(each.uses(key) for each in entries)]):
                return None
            # An entry that has been removed meanwhile may have lost its list, and passed its packs on.
            if all(map((state := found.read()).named, names)):
                return objects.delete(dead)


def _has_left(name: str, state: head.HeadContent) -> bool:
    number = name.rpartition("-")[2]
    is_counted = number.isdecimal() and int(number) <= state.drafts
    return is_counted and name != state.draft and not state.named(name)
