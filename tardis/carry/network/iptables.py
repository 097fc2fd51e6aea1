"""Rules in a container's own network namespace, set with the node's iptables."""

from __future__ import annotations

import subprocess
from collections.abc import Iterable

from tardis.errors import TardisError
from tardis.linux import libc
from tardis.runc import call

_PROGRAMS = {4: "iptables-restore", 6: "ip6tables-restore"}
_PATIENCE = 15


def namespace_of(pid: int) -> str:
    return f"/proc/{pid}/ns/net"


def apply(namespace: str, table: str, lines: Iterable[str], version: int = 4) -> None:
    """All of `lines` or none. Raises TardisError."""
    try:
        subprocess.run(
            [_PROGRAMS[version], "--noflush", "--wait"],
            input="\n".join([f"*{table}", *lines, "COMMIT\n"]),
            text=True,
            capture_output=True,
            check=True,
            timeout=_PATIENCE,
            env=call.environment(),
            preexec_fn=lambda: libc.enter_namespace(namespace),
        )
    except (OSError, subprocess.SubprocessError) as error:
        cause = str(getattr(error, "stderr", None) or error).strip()[-300:]
        raise TardisError(cause, hint="Install iptables on this node", reason="no_iptables") from None


def fill(namespace: str, table: str, hook: str, chain: str, rules: Iterable[str], version: int = 4) -> None:
    """Give a chain of our own these rules in place of its last ones, and have `hook` begin with it."""
    lines = [f":{chain} - [0:0]", *(f"-A {chain} {each}" for each in rules)]
    try:
        apply(namespace, table, [*lines, f"-D {hook} -j {chain}", f"-I {hook} -j {chain}"], version)
    except TardisError:
        apply(namespace, table, [*lines, f"-I {hook} -j {chain}"], version)
