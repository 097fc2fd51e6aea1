"""What the pod that carries a job on has to have, for the controller's webhook to give it."""

from __future__ import annotations

import os
import re

from tardis.kubernetes import objects
from tardis.kubernetes.objects import Object
from tardis.node.record import Record


def describe(record: Record, pod: Object, cpu: Object | None) -> Object:
    assert record.pod
    [container] = (each for each in objects.containers_of(pod) if each["name"] == record.pod.container)
    image, asked = container["image"], objects.noted(pod, objects.PINNED).get(container["name"])
    return {
        "seat": objects.seat_of(pod, container),
        "revision": objects.revision_of(pod),
        "image": asked if asked and image.startswith(f"{asked}@") else image,
        "digest": digest(image, _image_id(pod, container["name"])),
        "restore": record.options.restore,
        "isNamed": record.is_named,
        "architecture": {"x86_64": "amd64", "aarch64": "arm64"}.get(os.uname().machine),
        "cpu": cpu,
    }


def has_image(pod: Object, container: str) -> bool:
    """The kubelet says which image a container has a moment after its start."""
    return bool(_image_id(pod, container))


def digest(image: str, image_id: str) -> str | None:
    """None unless the image's own repository has it by that digest. One that was imported has none."""
    name, _, found = image_id.removeprefix("docker-pullable://").partition("@")
    if "@" in image:
        return image.partition("@")[2]
    repository = re.sub(r":[^:/]+$", "", image)
    # The engine has put its default registry before a short name.
    return found if found and f"/{name}".endswith(f"/{repository}") else None


def _image_id(pod: Object, container: str) -> str:
    return next((it.get("imageID", "") for it in objects.statuses_of(pod) if it["name"] == container), "")
