"""A function that is made one call on a store."""

import os
import time

import pytest

from tardis import store as stores
from tardis.errors import StorageError
from tardis.store.deadline import with_deadline


@with_deadline
def process_id(store):
    return os.getpid()


def test_the_calls_that_it_makes_share_its_worker(tmp_path):
    @with_deadline
    def several(store):
        return {os.getpid(), process_id(store), process_id(store)}

    [worker] = several(stores.open_store(tmp_path, 30))
    assert worker != os.getpid()


def test_it_has_the_deadline_of_its_store(tmp_path):
    with pytest.raises(StorageError, match=f"the store {tmp_path} did not answer"):
        with_deadline(lambda _: time.sleep(600))(stores.open_store(tmp_path, 0.1))


def test_it_may_use_only_the_open_file_that_it_names(tmp_path):
    @with_deadline
    def write(store, target, fd=None):
        os.write(target, b"x")

    store = stores.open_store(tmp_path, 30)
    with (tmp_path / "file").open("wb") as file:
        write(store, file.fileno(), fd=file.fileno())
        with pytest.raises(StorageError, match="Bad file descriptor"):
            write(store, file.fileno())
    assert (tmp_path / "file").read_bytes() == b"x"
