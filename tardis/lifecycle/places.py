"""What a checkpoint and a restore both use on this node: scratch space, the image's digest, CRIU's log."""

from __future__ import annotations

import contextlib
import os
import zlib
from pathlib import Path

from tardis import files, log, mounts
from tardis.bundle.config import Bundle
from tardis.errors import TardisError
from tardis.layer import overlay
from tardis.settings import Settings
from tardis.state import Record, State
from tardis.worker import Worker

_LOG_TAIL = 4 << 20


def scratch(record: Record, settings: Settings) -> Path:
    """An empty directory for one operation."""
    path = State(settings.state_dir).scratch(record.container)
    files.remove_tree(path)
    path.mkdir(0o700)
    return path


def is_local(record: Record, settings: Settings) -> bool:
    """Whether CRIU may use the store itself. It must never wait for a network while the job is frozen."""
    store = record.volume.store
    same_disk = store.stat().st_dev == settings.state_dir.stat().st_dev
    return not record.shared and (same_disk or mounts.holding(store).type == "tmpfs")


def image_digest(bundle: Bundle, settings: Settings) -> str | None:
    from tardis.layer import image

    layer = overlay.locate(bundle.rootfs)
    return image.identify(layer, settings.state_dir / "images") if layer else None


class ImageDigest(contextlib.AbstractContextManager["ImageDigest"]):
    """Works the digest out beside other work. The first time on a node, that reads the whole image."""

    def __init__(self, bundle: Bundle, settings: Settings) -> None:
        self._worker = Worker(lambda: image_digest(bundle, settings))

    def __exit__(self, *_: object) -> None:
        self._worker.abandon()

    def result(self, timeout: float) -> str | None:
        try:
            return self._worker.result(timeout, TardisError(f"reading it took over {timeout:.0f}s"))
        except (TardisError, OSError) as error:
            log.warning("image.unknown", f"the image is not compared with the checkpoint's: {error}")
            return None


def keep_log(criu_log: Path, record: Record, settings: Settings) -> str:
    """Keep the end of CRIU's log of a failure, one for each job and kind. Returns a hint that names it."""
    name = f"{record.job.path.name[:200]}-{zlib.crc32(bytes(record.job.path)):08x}-{criu_log.name}"
    try:
        with files.open_regular(criu_log) as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG_TAIL))
            files.make_private_directory(settings.state_dir / "failures")
            files.write_atomic(settings.state_dir / "failures" / name, file.read(_LOG_TAIL), durable=False)
    except OSError:
        return ""
    return f"CRIU's log is {settings.state_dir / 'failures' / name}"
