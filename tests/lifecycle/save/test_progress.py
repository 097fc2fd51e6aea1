"""What a last checkpoint learns of the timed one that is in its way."""

from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

from tardis.lifecycle.save import progress


def test_the_count_never_goes_back_while_it_is_being_written(tmp_path):
    """A count of 0 gets a timed checkpoint killed, and all that it has sent is sent again."""
    record = SimpleNamespace(container=None, operation=SimpleNamespace(images=tmp_path))
    state = SimpleNamespace(refresh=lambda record: record, scratch=lambda _: tmp_path)
    progress.note_received(tmp_path, 1)
    seen = [1]
    with ThreadPoolExecutor() as pool:
        writing = pool.submit(lambda: [progress.note_received(tmp_path, total) for total in range(2, 300)])
        while not writing.done():
            seen.append(progress.dumped(record, state))
    assert seen == sorted(seen) and progress.dumped(record, state) == 299
