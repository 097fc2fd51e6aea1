"""The text of the agent's unit, its ordering drop-ins and the logrotate rule."""

from __future__ import annotations

import math
import re
from importlib import resources
from pathlib import Path
from string import Template

from tardis.install.host import InstallError
from tardis.settings import Settings

UNIT = "tardis-agent.service"
# An engine with the systemd cgroup driver puts each container in a scope, such as docker-ID.scope, which
# systemd would stop at the same time as the agent. A drop-in for "docker-.scope" applies to all of them.
SCOPE_PREFIXES = ["cri-containerd", "docker", "libpod", "nerdctl"]
SCOPE_DROP_IN = f"""\
# Written by `tardis install`. At shutdown, containers run until the agent has checkpointed them.
[Unit]
Before={UNIT}
"""


def unit(tardis: Path, settings: Settings) -> str:
    if re.search(r"""["'\\\x00-\x1f]""", str(tardis)):
        hint = "Install Tardis under a path without quotes or backslashes"
        raise InstallError(f"systemd cannot run {str(tardis)!r}", hint=hint)
    stores = [settings.checkpoint_dir, settings.work_dir, *(settings.allowed_host_paths or ())]
    mounts = {_mount_unit(directory) for store in stores for directory in (store, *store.parents)}
    return _template(UNIT).substitute(
        tardis='"' + str(tardis).replace("%", "%%") + '"',
        mounts=" ".join(sorted(name for name in mounts if len(name) < 256)),
        stop_timeout=math.ceil(settings.checkpoint_timeout) + 30,
    )


def logrotate(settings: Settings) -> str:
    # The name is read twice: as a quoted word, then as a glob pattern.
    pattern = re.sub(r"([\\*?\[])", r"\\\1", str(settings.log_file))
    quoted = pattern.replace('"', '\\"')
    return _template("tardis.logrotate").substitute(log_file=f'"{quoted}"')


def _mount_unit(directory: Path) -> str:
    """What `systemd-escape --path --suffix=mount` prints."""
    raw = bytes(directory).strip(b"/")
    escaped = re.sub(rb"^\.|[^A-Za-z0-9:_./]", lambda match: b"\\x%02x" % match[0][0], raw)
    return f"{escaped.decode().replace('/', '-') or '-'}.mount"


def _template(name: str) -> Template:
    return Template(resources.files("tardis.install").joinpath(name).read_text(encoding="utf-8"))
