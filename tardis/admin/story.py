"""A job's lines of the log as a story: how its last start went, why, and what has gone wrong since."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from tardis.log import Line

_STARTS = "job.fresh_start", "restore.succeeded", "create.refused"
_CREATES = {"create", "run", "restore"}
# After these the job has a current checkpoint.
_GAINS = "checkpoint.succeeded", "checkpoint.imported", "checkpoint.recovered", "restore.succeeded"
_AFRESH = "The job started afresh."
_MENDED_BY = {"claim.frozen": "claim.thawed"}


@dataclass(frozen=True)
class Happening:
    time: str
    outcome: str
    # Both are None if all went well.
    reason: str | None = None
    cause: str | None = None
    hint: str | None = None


def happenings(lines: list[Line]) -> list[Happening]:
    """Oldest first: the last time that the job lost its progress, its last start, and any trouble since."""
    starts = [index for index, line in enumerate(lines) if _is_start(line)]
    found = []
    if starts:
        last = _start(lines, starts[-1])
        earlier = (_start(lines, index) for index in reversed(starts[:-1]) if _lost_progress(lines, index))
        if not _lost_progress(lines, starts[-1]) and (loss := next(earlier, None)):
            found.append(loss)
        found.append(last)
    if trouble := _trouble(lines, starts[-1] if starts else -1):
        found.append(trouble)
    return found


def _is_start(line: Line) -> bool:
    if line["event"] == "call.fallback":
        return line["message"].removeprefix("plain runc ").partition(" ")[0] in _CREATES
    return line["event"] in _STARTS


def _in_call(lines: list[Line], index: int, event: str) -> Line | None:
    call = lines[index].get("call_id")
    return _last([line for line in lines[max(index - 200, 0) : index] if line.get("call_id") == call], event)


def _lost_progress(lines: list[Line], index: int) -> bool:
    return lines[index]["event"] == "job.fresh_start" and bool(_in_call(lines, index, "restore.failed"))


def _start(lines: list[Line], index: int) -> Happening:
    line = lines[index]
    if line["event"] == "restore.succeeded":
        return Happening(line["time"], "The job carried on from its checkpoint.")
    if line["event"] == "create.refused":
        return _from_line(line, "The job's container was not created.", line)
    if line["event"] == "call.fallback":
        return _from_line(line, "The job was started by plain runc, without Tardis's help.", line)
    if failed := _in_call(lines, index, "restore.failed"):
        return _from_line(line, _AFRESH, failed)
    return _start_without_checkpoint(lines[:index], line)


def _start_without_checkpoint(before: list[Line], start: Line) -> Happening:
    because = partial(Happening, start["time"], _AFRESH)

    def blame(line: Line, lead: str) -> Happening:
        cause = f"{lead}. At {line['time'][:19]}Z, {line['message']}"
        return because(str(line.get("reason", "error")), cause, line.get("hint"))

    for position in reversed(range(len(before))):
        line = before[position]
        event, when = line["event"], line["time"][:19] + "Z"
        if event == "container.retired" and line["message"] == "the job finished":
            return because(reason="finished", cause=f"its last run finished at {when}")
        is_reset = event == "checkpoint.set_aside" and line.get("reason") == "superseded"
        is_lost = event == "restore.failed" and "afresh" in line["message"]
        if is_reset or is_lost or event == "checkpoint.removed":
            since = _last(before[position:], "checkpoint.failed")
            return blame(since or line, "it has had no checkpoint since this")
        if event in _GAINS:
            store, path = str(start.get("path", "")), str(line.get("path", ""))
            if store and path and not path.startswith(f"{store}/"):
                cause = f"its checkpoint of {when} is {path}, and this container looked in {store}"
                return because(reason="other_store", cause=cause)
            cause = f"it had a checkpoint at {when}, and this node's log does not say what became of that"
            return because(reason="checkpoint_gone", cause=cause)
    if failed := _last(before, "checkpoint.failed"):
        return blame(failed, "no checkpoint of it has succeeded")
    if any(map(_is_start, before)):
        return because(reason="never_saved", cause="it ran here before, and nothing asked for a checkpoint")
    cause = f"{start.get('path', 'its store')} had no checkpoint of it, and this log has no earlier run"
    return because(reason="first_start", cause=cause)


def _trouble(lines: list[Line], start: int) -> Happening | None:
    """The last error since the start that nothing has mended. A mistaken variable is logged just before."""
    mistake = _in_call(lines, start, "variable.invalid") if start >= 0 else None
    later: set[str] = set()
    for line in reversed(lines[start + 1 :]):
        event = line["event"]
        if event == "checkpoint.removed" and line.get("reason") != "finished" and later.isdisjoint(_GAINS):
            return _from_line(line, "The job has no checkpoint now.", line)
        if event in ("group.restarting", "group.member_ended"):
            return _from_line(line, "The container was ended for its group's sake.", line)
        if event == "group.waiting" and not later & {"group.resumed", "container.exited"}:
            return Happening(line["time"], "The job waits for its group.", "member_absent", line["message"])
        if line["level"] == "ERROR" and _MENDED_BY.get(event, "checkpoint.succeeded") not in later:
            head = _head(line)
            return _from_line(line, f"{head[:1].upper()}{head[1:]}.", line)
        later.add(event)
    if mistake and mistake.get("reason") != lines[start].get("reason"):
        return _from_line(mistake, "A variable of the job's was ignored.", mistake)
    return None


def _last(lines: list[Line], event: str) -> Line | None:
    return next((line for line in reversed(lines) if line["event"] == event), None)


def _head(line: Line) -> str:
    """A failure's message is its consequence, a colon, and its cause."""
    head, colon, _ = str(line["message"]).partition(": ")
    return head if colon and line["event"] != "variable.invalid" else "something went wrong"


def _from_line(at: Line, outcome: str, why: Line) -> Happening:
    cause = str(why["message"]).removeprefix(f"{_head(why)}: ")
    return Happening(at["time"], outcome, str(why.get("reason", "error")), cause, why.get("hint"))
