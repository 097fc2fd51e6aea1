"""Bundles for bare runc, with no engine above it."""

import json
from collections.abc import Mapping, Sequence

from integration.testbed import images
from integration.testbed.job import CONTROL


def make_bundle(
    node,
    directory: str,
    image: str | images.Image = "python",
    command: Sequence[str] | None = None,
    env: Mapping[str, str] | None = None,
    overlay: bool = True,
) -> dict:
    """Write a bundle on the node and return its configuration. DIRECTORY/control is mounted for a `Job`.

    An overlay needs a `directory` under /var/lib, /var/tmp or /tmp.
    """
    image = images.get(image)
    images.unpack(node, image, f"{directory}/rootfs", overlay)
    node.run("mkdir", "-p", f"{directory}/control")
    node.run("runc", "spec", "--bundle", directory)
    config = json.loads(node.path(f"{directory}/config.json").read_text())
    config["root"]["readonly"] = False
    config["process"].update(terminal=False, args=list(command or image.command))
    config["process"]["env"] += [f"{name}={value}" for name, value in (env or {}).items()]
    control = {"type": "bind", "source": f"{directory}/control", "options": ["rbind", "rw"]}
    config["mounts"].append({"destination": CONTROL, **control})
    node.write(f"{directory}/config.json", json.dumps(config, indent=2))
    return config
