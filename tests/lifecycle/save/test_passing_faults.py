"""Which failures of a checkpoint may pass, and so earn it another try."""

import errno

import pytest

from tardis.errors import CheckpointError, ClaimError, LayerError, StorageError
from tardis.lifecycle.save.request import FencedError
from tardis.lifecycle.save.retries import Retries
from tardis.linux.process import Deadline


@pytest.mark.parametrize(
    ("error", "tries"),
    [
        (OSError(errno.EROFS, ""), 9),
        (StorageError("", reason="storage_stalled"), 9),
        (LayerError("", reason="disk_full"), 9),
        (CheckpointError("", reason="freeze_timeout"), 9),
        (FencedError(""), 9),
        (CheckpointError("CRIU said: something", reason="criu_failed"), 1),
        (CheckpointError("", reason="unsupported"), 0),
        (CheckpointError("", reason="criu_missing"), 0),
        (ClaimError("", reason="claim_lost"), 0),
        (LayerError(""), 0),
        (ZeroDivisionError(), 0),
    ],
)
def test_what_is_tried_again(error, tries):
    retries = Retries(Deadline(100))
    assert sum(retries.pause_after(error) is not None for _ in range(9)) == tries
    assert Retries(Deadline(1)).pause_after(error) is None
