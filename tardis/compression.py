"""The zstd settings for memory and files alike."""

from __future__ import annotations

import os

import zstandard


def compressor() -> zstandard.ZstdCompressor:
    """For a stream, which it spreads over the cores."""
    return _compressor(threads=min(len(os.sched_getaffinity(0)), 8), job_size=2 << 20, write_checksum=1)


def frame_compressor() -> zstandard.ZstdCompressor:
    """For one thread, and for pieces that have checksums of their own."""
    return _compressor(write_content_size=1)


def _compressor(**more: int) -> zstandard.ZstdCompressor:
    """With this table and match length, level 1 packs text as tightly as level 3 in half its time."""
    parameters = zstandard.ZstdCompressionParameters.from_level(1, hash_log=17, min_match=5, **more)
    return zstandard.ZstdCompressor(compression_params=parameters)
