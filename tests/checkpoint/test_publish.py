"""A write that the disk has lost fails the checkpoint. The kernel's answer is injected."""

import ctypes
import errno

import pytest

from tardis import write_back
from tardis.checkpoint import publish
from tardis.linux import libc
from tardis.store import in_directory

SIZE = 3 * write_back._WINDOW


def store(tmp_path, monkeypatch, answer):
    def sync_file_range(fd, offset, size, flags):
        ctypes.set_errno(answer)
        return -1 if flags.value == libc._WAIT_FOR_WRITING else 0

    monkeypatch.setattr(libc._library, "sync_file_range", sync_file_range)
    monkeypatch.setattr(write_back, "_MAX_DIRTY", write_back._WINDOW)
    (tmp_path / "pages-1.img").write_bytes(bytes(SIZE))
    return publish.publish(tmp_path, in_directory(tmp_path), False, lambda: True)


@pytest.mark.parametrize("answer", [errno.EIO, errno.ENOSPC])
def test_an_error_that_only_the_write_back_hears(tmp_path, monkeypatch, answer):
    with pytest.raises(OSError) as raised:
        store(tmp_path, monkeypatch, answer)
    assert raised.value.errno == answer


def test_a_kernel_without_early_write_back(tmp_path, monkeypatch):
    assert store(tmp_path, monkeypatch, errno.ENOSYS)["pages-1.img"].size == SIZE
