"""Preemption notices: asking a cloud whether it is about to take this machine away."""

from __future__ import annotations

import datetime
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from tardis.cloud import metadata
from tardis.settings import Settings

# Seconds of warning, for a notice that does not give its own deadline.
WARNING = {"aws": 120.0, "google": 30.0, "azure": 30.0}


@dataclass(frozen=True)
class Notice:
    cloud: str
    seconds_left: float


# None without a notice; else the seconds left, or "unknown".
_Answer = float | str | None
_UNKNOWN = "unknown"
_AWS_ACTION = "meta-data/spot/instance-action"
# Azure turns scheduled events on at the first request for them, and may take two minutes to answer it.
_AZURE_FIRST_ANSWER = 150


def watcher(settings: Settings) -> Callable[[], Notice | None]:
    """A function that asks the node's cloud once. It raises MetadataError, and may be called again."""
    if settings.cloud == "none":
        return lambda: None
    base = metadata.url(settings)
    asks: dict[str, Callable[[], _Answer]] = {
        "aws": partial(_aws, metadata.Imds(base)),
        "google": partial(_google, base),
        "azure": _azure(base),
    }
    first_seen: float | None = None

    def poll() -> Notice | None:
        nonlocal first_seen
        if (left := asks[settings.cloud]()) is None:
            first_seen = None
            return None
        first_seen = first_seen or time.monotonic()
        if isinstance(left, str):
            left = WARNING[settings.cloud] - (time.monotonic() - first_seen)
        return Notice(settings.cloud, max(left, 0.0))

    return poll


def early_warnings(settings: Settings) -> Callable[[], bool]:
    """A function that asks whether the machine is likely to get a notice soon. Only AWS says that."""
    if settings.cloud != "aws":
        return lambda: False
    service = metadata.Imds(metadata.url(settings))

    def ask() -> bool:
        reply = service.get("meta-data/events/recommendations/rebalance")
        if reply.status != 404 and "noticeTime" in reply.json():
            return True
        return (reply := service.get(_AWS_ACTION)).status != 404 and reply.json().get("action") == "hibernate"

    return ask


def _aws(service: metadata.Imds) -> _Answer:
    reply = service.get(_AWS_ACTION)
    if reply.status == 404:
        return None
    notice = reply.json()
    if "action" not in notice:
        raise reply.unexpected()
    # It begins at once, and the machine comes back with its jobs. Ending them would lose that.
    if notice["action"] == "hibernate":
        return None
    try:
        return datetime.datetime.fromisoformat(str(notice.get("time"))).timestamp() - reply.sent
    except (ValueError, OverflowError):
        return _UNKNOWN


def _google(base: str) -> _Answer:
    reply = metadata.request(f"{base}/computeMetadata/v1/instance/preempted", {"Metadata-Flavor": "Google"})
    if (word := reply.text().upper()) not in ("TRUE", "FALSE"):
        raise reply.unexpected()
    return _UNKNOWN if word == "TRUE" else None


def _azure(base: str) -> Callable[[], _Answer]:
    name, has_answered = "", False

    def get(path: str, patience: float = 0) -> metadata.Reply:
        return metadata.request(f"{base}/metadata/{path}", {"Metadata": "true"}, patience=patience)

    def ask() -> _Answer:
        nonlocal name, has_answered
        if not name:
            reply = get("instance/compute/name?api-version=2021-02-01&format=text")
            if len(reply.text().split()) != 1:
                raise reply.unexpected()
            name = reply.text().lower()
        reply = get("scheduledevents?api-version=2020-07-01", 0 if has_answered else _AZURE_FIRST_ANSWER)
        has_answered |= reply.status == 200
        if not isinstance(events := reply.json().get("Events"), list):
            raise reply.unexpected()
        ours = [event for event in events if _preempts(event, name)]
        # An event that has begun has an empty NotBefore.
        if any(event.get("EventStatus") == "Started" for event in ours):
            return 0.0
        if times := [when for event in ours if (when := metadata.http_time(event.get("NotBefore")))]:
            return min(times) - reply.sent
        return _UNKNOWN if ours else None

    return ask


def _preempts(event: object, name: str) -> bool:
    """Every VM of an availability set or placement group gets the events of all. Names ignore case."""
    if not isinstance(event, dict) or event.get("EventType") != "Preempt":
        return False
    resources = event.get("Resources")
    return isinstance(resources, list) and name in (str(each).lower() for each in resources)
