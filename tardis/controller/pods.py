"""Pods that have opted in by half, and pods that would wait for ever for an image or a CPU."""

from __future__ import annotations

import time

from lightkube import operators
from lightkube.resources.core_v1 import Node, Pod

from tardis import units
from tardis.controller import admission, placement
from tardis.controller.agenda import Key
from tardis.controller.cluster import ClusterView
from tardis.errors import TardisError
from tardis.kubernetes import objects
from tardis.kubernetes.api import Api, id_of
from tardis.kubernetes.kinds import CHECKPOINTS
from tardis.kubernetes.objects import Object

# Seconds for which a pod tries to pull its checkpoint's image, and between looks at one that waits.
_IMAGE_WAIT, _LOOK_AGAIN = 600, 30
# A pod that lands on a wrong node again is not replaced at once, so that this is never a tight loop.
_LEAST_AGE = 10


class PodCare:
    def __init__(self, api: Api, view: ClusterView, cpu_wait: float, *, enables_all: bool) -> None:
        self._api, self._view, self._cpu_wait, self._enables_all = api, view, cpu_wait, enables_all

    def step(self) -> None:
        self._view.wait_until_listed()
        key = self._view.pods_due.take()
        try:
            if (seen := self._view.pods.get(key)) and not (seen["is_leaving"] or seen["has_ended"]):
                self.see_to(key, seen)
        except TardisError:
            self._view.pods_due.add(key, _LOOK_AGAIN)
            raise

    def see_to(self, key: Key, seen: Object) -> None:
        age = time.time() - objects.moment(seen["created"])
        cares = [
            (self._warn, 0, seen["is_doubtful"] and seen["is_pending"]),
            (self._move_on, _LEAST_AGE, seen["is_misplaced"]),
            (self._unpin, min(_IMAGE_WAIT, self._cpu_wait), seen["lacks_image"]),
            (self._stop_waiting, self._cpu_wait, seen["is_steered"]),
        ]
        for care, after, is_needed in cares:
            if is_needed and age < after:
                self._view.pods_due.add(key, after - age)
            elif is_needed and (pod := self._api.get(Pod, *key)) and pod["metadata"]["uid"] == seen["uid"]:
                care(pod)

    def _warn(self, pod: Object) -> None:
        if message := mistake_in(pod, enables_all=self._enables_all):
            self._api.event(id_of(pod), "NotEnabled", message, is_warning=True, once=True)

    def _move_on(self, pod: Object) -> None:
        """The kubelet would try the same node for ever. The webhook steers the pod's replacement."""
        if objects.owner_of(pod) and pod["spec"].get("restartPolicy") != "Never":
            self._api.delete(id_of(pod))

    def _unpin(self, pod: Object) -> None:
        """The registry may have dropped the digest. The job then starts afresh, as without Tardis."""
        asked, stuck = objects.noted(pod, objects.PINNED), objects.lacking_images(pod)
        now = {each["name"]: each["image"] for each in objects.containers_of(pod)}
        if tags := {it: asked[it] for it in stuck & asked.keys() if now[it].startswith(f"{asked[it]}@")}:
            self._api.set_images(pod, tags)
            message = "The image of the job's checkpoint cannot be pulled, so the pod gets its tag again"
            self._api.event(id_of(pod), "ImageGone", message, is_warning=True, once=True)

    def _stop_waiting(self, pod: Object) -> None:
        """If no node at all fits, have the pod replaced by one that may go anywhere."""
        key, seats = objects.key_of(pod), objects.noted(pod, objects.STEERED).values()
        found = [it for seat in seats for it in self._view.checkpoints.under(("seat", key[0], seat))]
        waiting = [it for it in found if it["status"]["successor"].get("cpu") and not self._view.node_of(it)]
        if any(self._has_node(each["status"]["successor"]) for each in waiting):
            self._view.pods_due.add(key, _LOOK_AGAIN * 10)
            return
        what = (
            "a CPU and a GPU"
            if any(it["status"]["successor"]["cpu"].get("gpu") for it in waiting)
            else "a CPU"
        )
        message = (
            f"No node has had {what} that the job's checkpoint fits for {units.show_duration(self._cpu_wait)}"
        )
        if not objects.owner_of(pod) or any(
            it["status"]["successor"]["restore"] == "required" for it in waiting
        ):
            self._api.event(
                id_of(pod), "NoFittingNode", f"{message}. It waits on", is_warning=True, once=True
            )
            return
        for each in waiting:
            stranded = {"status": {"stranded": admission.moment_of(each)}}
            if changed := self._api.patch(CHECKPOINTS.Status, each, stranded, if_unchanged=False):
                self._view.checkpoints.put(changed)
        message += ". Its next pod may start afresh on any node, and the checkpoint is then set aside"
        self._api.event(id_of(pod), "NoFittingNode", message, is_warning=True, once=True)
        self._api.mark_disrupted(id_of(pod), "TardisNoFittingNode", message)
        self._api.delete(id_of(pod))

    def _has_node(self, successor: Object) -> bool:
        wanted = {key: it or operators.not_exists() for key, it in placement.labels_for(successor).items()}
        return next(self._api.find(Node, None, labels=wanted | {objects.READY: "true"}), None) is not None


def mistake_in(pod: Object, *, enables_all: bool) -> str | None:
    containers, label = objects.containers_of(pod), pod["metadata"].get("labels", {}).get(objects.ENABLE)
    switches = [it for each in containers if (it := objects.variable(each, "TARDIS_ENABLE")) is not None]
    has_class, remedy = pod["spec"].get("runtimeClassName") == "tardis", f"Label it {objects.ENABLE}=true"
    if label is not None and not admission.is_on(label):
        try:
            units.switch(label)
        except ValueError as error:
            return f"This pod is not saved, since its label {objects.ENABLE} has a mistake: {error}"
        return None
    if label is not None and not has_class:
        cause = (
            "it has another runtime class"
            if pod["spec"].get("runtimeClassName")
            else "Tardis's webhook was down"
        )
        return f"This pod is not saved, since {cause} when it was made"
    if not has_class and any(map(admission.is_on, switches)):
        return f"This pod sets TARDIS_ENABLE, and is not saved without `runtimeClassName: tardis`. {remedy}"
    if has_class and not (switches or enables_all or any(each.get("envFrom") for each in containers)):
        return f"This pod has Tardis's runtime class, but no TARDIS_ENABLE unless its image sets it. {remedy}"
    return None
