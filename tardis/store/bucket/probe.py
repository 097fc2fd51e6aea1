"""Finding out whether a server enforces the conditions that claims rest on. Some accept and ignore them."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor

from tardis.errors import StorageError
from tardis.store.bucket import layout
from tardis.store.bucket.answers import unsafe
from tardis.store.bucket.objects import Objects, Version

_RACERS = 6


def check_conditions(objects: Objects) -> None:
    """Both writes have to be refused, so any number of nodes can ask at once."""
    # One of 256, since Google throttles the writes to each object.
    key = f"{layout.PROBE}/conditions-{os.urandom(1).hex()}"
    content = b"Tardis tests conditional writes on this object.\n"
    # Only the first of all may succeed.
    ignored = objects.swap(key, content, None) and objects.swap(key, content, None)
    if ignored or objects.swap(key, content, Version(f'"{"0" * 32}"', "1")):
        raise unsafe(objects.url)


def prove(objects: Objects) -> None:
    """All that Tardis asks of a bucket: a write, a race, a read, a listing and a removal."""
    check_conditions(objects)
    directory = f"{layout.PROBE}/{os.urandom(8).hex()}"
    key, contents = f"{directory}/race", [os.urandom(4096) for _ in range(_RACERS)]
    first = objects.swap(key, b"first", None) or objects.get(key, 4096).version
    with ThreadPoolExecutor(_RACERS) as pool:
        won = list(pool.map(lambda content: objects.swap(key, content, first), contents))
    stored, listed = bytes(objects.get_range(key, 1, 4096)), [each.key for each in objects.below(directory)]
    objects.delete([key])
    # The winner's answer may have been lost.
    winners = {content[1:] for content, version in zip(contents, won, strict=True) if version} | {stored}
    if len(winners) > 1 or stored not in (each[1:] for each in contents):
        raise unsafe(objects.url)
    if listed != [key]:
        message = f"the bucket {objects.url} does not list an object that has just been written"
        raise StorageError(message, hint="Use a server that is strongly consistent", reason="bucket_unsafe")
