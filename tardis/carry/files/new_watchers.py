"""Starting the watchers of a restored container's volumes. Most have none, so their code loads late."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from tardis.bundle import binds
from tardis.carry.base import Repair
from tardis.carry.situation import Restoring
from tardis.linux.survey import Survey
from tardis.undo import volumes


class NewWatchers(Repair):
    @contextlib.contextmanager
    def during_restore(self, restoring: Restoring) -> Iterator[None]:
        """The watchers load while CRIU works."""
        self._launches = []
        with contextlib.ExitStack() as stack:
            for _ in volumes.candidates(restoring.bundle, restoring.record.options.repeatable_writes):
                from tardis.undo import link

                self._launches.append(stack.enter_context(contextlib.closing(link.Launch())))
            yield

    def processes_made(self, restoring: Restoring, survey: Survey) -> None:
        undo_dir = restoring.node.state.plan_link(restoring.record.container)
        if (undo_dir / "writes.json").exists():
            from tardis.carry.files import writes

            writes.watch_again(restoring, survey.init, undo_dir, self._launches)
        if any(map(binds.is_shared, binds.of(restoring.bundle).values())):
            from tardis.carry.files import writers

            writers.watch(restoring.record, restoring.bundle, survey.init)
