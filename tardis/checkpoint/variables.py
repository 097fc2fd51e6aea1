"""Which differences between two containers' variables and commands their owner has made.

A restored process keeps its old variables and arguments. So a change of the owner's makes a new job, and
what differs from one container to the next by nature does not. A checkpoint has only digests of the values.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import xxhash

from tardis.bundle import cpu
from tardis.checkpoint import own_names

# In these lists `*` stands for any text.
_OF_THE_PLATFORM = """
    HOSTNAME TARDIS_* container container_uuid NOTIFY_SOCKET LISTEN_FDS LISTEN_FDNAMES LISTEN_PID
    KUBERNETES_SERVICE_HOST KUBERNETES_SERVICE_PORT* KUBERNETES_PORT KUBERNETES_PORT_*
    NVIDIA_VISIBLE_DEVICES PCIDEVICE_* CF_INSTANCE_* INSTANCE_GUID VCAP_APPLICATION
    ECS_AGENT_URI ECS_CONTAINER_METADATA_*
"""
_CREDENTIALS = """
    AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY AWS_SESSION_TOKEN AWS_CREDENTIAL_EXPIRATION AWS_CONTAINER_*
    AWS_ROLE_ARN AWS_ROLE_SESSION_NAME AWS_WEB_IDENTITY_TOKEN_FILE AWS_STS_REGIONAL_ENDPOINTS
    AZURE_AUTHORITY_HOST AZURE_CLIENT_ID AZURE_TENANT_ID AZURE_FEDERATED_TOKEN_FILE
    IDENTITY_ENDPOINT IDENTITY_HEADER MSI_ENDPOINT MSI_SECRET GOOGLE_APPLICATION_CREDENTIALS VAULT_TOKEN
"""
# Kubernetes describes each Service of the namespace in variables, and Docker each linked container.
_LINKED = re.compile(r"(.+)_PORT_\d+_(?:TCP|UDP|SCTP)_ADDR")
_OF_A_LINK = re.compile(r"SERVICE_HOST|SERVICE_PORT(_.+)?|PORT|PORT_\d+_(TCP|UDP|SCTP)(_[A-Z_]+)?")
_MAX_GUESSES, _MAX_VALUE = 4096, 1024


def digest(name: str, value: str) -> str:
    return xxhash.xxh3_64_hexdigest(f"{name}={value}".encode(errors="backslashreplace"))


def digests(values: Mapping[str, str]) -> dict[str, str]:
    kept = (name for name in values if name != "HOSTNAME" and not name.startswith("TARDIS_"))
    return {name: digest(name, values[name]) for name in kept}


class Comparison(NamedTuple):
    # The checkpoint's digests, and its `own_names`, which the first releases did not store.
    then: Mapping[str, str]
    names_then: Mapping[str, str] | None
    # The new container's values, its own names, and its TARDIS_IGNORE_VARIABLES.
    now: Mapping[str, str]
    names_now: Mapping[str, str]
    ignored: Collection[str] = ()

    def by_the_owner(self) -> list[str]:
        """The variables whose change makes this another job."""
        rest = self._different() - self._by_nature() - {*self.credentials(), *self.by_request()}
        return sorted(name for name in rest if not self._has_only_new_names(name))

    def credentials(self) -> list[str]:
        return _matching(self._different(), _CREDENTIALS.split())

    def by_request(self) -> list[str]:
        return _matching(self._different() - self._by_nature(), self.ignored)

    def is_same_word(self, old: str, new: str) -> bool:
        """Whether two arguments differ only where `$(NAME)` has put in a variable that may differ."""
        if old == new:
            return True
        free = (self._different() - {*self.by_the_owner()}) & self.then.keys()
        put_in = {name: value for name in sorted(free) if (value := self.now.get(name)) and value in new}
        longest_first, at_old, at_new = sorted(put_in, key=lambda name: -len(put_in[name])), 0, 0
        while at_new < len(new):
            for name in (each for each in longest_first if new.startswith(put_in[each], at_new)):
                ends = range(at_old, min(at_old + _MAX_VALUE, len(old)) + 1)
                end = next((end for end in ends if digest(name, old[at_old:end]) == self.then[name]), None)
                if end is not None:
                    at_old, at_new = end, at_new + len(put_in[name])
                    break
            else:
                if old[at_old : at_old + 1] != new[at_new]:
                    return False
                at_old, at_new = at_old + 1, at_new + 1
        return at_old == len(old)

    def _different(self) -> set[str]:
        return {name for name, _ in self.then.items() ^ digests(self.now).items()}

    def _by_nature(self) -> set[str]:
        # An owner's own DB_PORT wins over the link to the Service db, which has a URL there.
        links_now = {
            name
            for name in _links(self.now)
            if not name.endswith("_PORT") or "://" in self.now[name] or re.search("_SERVICE_|_PORT_", name)
        }
        owners = (self.then.keys() - _links(self.then)) | (self.now.keys() - links_now)
        found = (self._different() - owners) | {*_matching(self._different(), _OF_THE_PLATFORM.split())}
        if len(levels := {_cpu_level(self.then), _cpu_level(digests(self.now))}) > 1:
            found.update(name for level in levels if level for name in cpu.variables(level))
        return found

    def _has_only_new_names(self, name: str) -> bool:
        """Whether the value is the old one, once the old container's names are put for some of this one's."""
        if not (name in self.then and name in self.now and self.names_now):
            return False
        # Every second piece is a name.
        pieces = re.split(own_names.pattern(*self.names_now), self.now[name])
        if self.names_then is None:
            return len(pieces) > 1
        choices = [[piece] for piece in pieces]
        for each in choices[1::2]:
            each[:0] = [word for word, kind in self.names_then.items() if kind == self.names_now[each[0]]]
        guesses = itertools.islice(itertools.product(*choices), _MAX_GUESSES)
        return any(digest(name, "".join(guess)) == self.then[name] for guess in guesses)


def _matching(names: Collection[str], patterns: Collection[str]) -> list[str]:
    wanted = re.compile("|".join(re.escape(each).replace(r"\*", ".*") for each in patterns) or "(?!)")
    return sorted(filter(wanted.fullmatch, names))


def _links(names: Collection[str]) -> set[str]:
    linked = {found[1] for name in names if (found := _LINKED.fullmatch(name))}
    return {
        name
        for name in names
        for gap in re.finditer("_", name)
        if name[: gap.start()] in linked and _OF_A_LINK.fullmatch(name, gap.end())
    }


def _cpu_level(found: Mapping[str, str]) -> str | None:
    """The TARDIS_CPU_BASELINE whose variables Tardis has given a container."""
    marks = {digest("NUMBA_CPU_NAME", level): level for level in cpu.LEVELS}
    return marks.get(found.get("NUMBA_CPU_NAME", ""))
