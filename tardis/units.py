"""Values as people type and read them. A parser raises ValueError with a phrase for what it takes."""

from __future__ import annotations

import re
import signal
import time
from collections.abc import Sequence

from tardis.errors import nearest

MIB, GIB = 1 << 20, 1 << 30
_ON, _OFF = ["1", "true", "yes", "on"], ["0", "false", "no", "off"]
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_LONG_UNITS = {"sec": "s", "second": "s", "min": "m", "minute": "m", "hr": "h", "hour": "h", "day": "d"}
_UNDECODED = range(0xDC80, 0xDD00)
_NUMBER = r"[0-9]{1,15}(?:\.[0-9]+)?"


def tidy(text: str) -> str:
    """Drop the spaces and stray quotes that YAML, env files and shells leave around a value."""
    return text.strip(" \t\r\n\u00a0\ufeff\"'\u201c\u201d\u2018\u2019")


def choice(value: object, valid: Sequence[str]) -> str:
    word = tidy(str(value)).lower()
    if word not in valid:
        raise ValueError(f"expected one of {', '.join(valid)}; did you mean {nearest(word, list(valid))}?")
    return word


def switch(value: object) -> bool:
    return choice(value, _ON + _OFF) in _ON


def duration(value: object) -> float:
    """Seconds, from `90`, `90s`, `10m` or `1h30m`."""
    text = tidy(str(value)).lower().replace(" ", "")
    if re.fullmatch(_NUMBER, text):
        text += "s"
    seconds = 0.0
    if len(text) < 64 and re.fullmatch(f"(?:{_NUMBER}[a-z]+)+", text):
        parts = re.findall(f"({_NUMBER})([a-z]+)", text)
        scales = [_SECONDS.get(_LONG_UNITS.get(unit.removesuffix("s"), unit)) for _, unit in parts]
        if all(scales):
            seconds = sum(float(n) * (scale or 0) for (n, _), scale in zip(parts, scales, strict=True))
    if seconds <= 0:
        raise ValueError("expected a duration above zero, such as 90s, 10m or 1h")
    return seconds


def size(value: object) -> int:
    """Bytes, from `20`, `20G`, `20GB`, `20Gi` or `20GiB`, which all mean 20 GiB, as they do to EBS."""
    match = re.fullmatch(rf"({_NUMBER}) *(?:([kmgt])i?b?|(b))?", tidy(str(value)).lower())
    count = int(float(match[1]) * 1024 ** "bkmgt".index(match[2] or match[3] or "g")) if match else 0
    if count <= 0:
        raise ValueError("expected a size above zero, such as 20, 20G or 500MiB")
    return count


def absolute_path(value: object) -> str:
    text = tidy(value) if isinstance(value, str) else ""
    if not text.startswith("/") or re.search(r"[\0\n]", text):
        raise ValueError("expected an absolute path")
    return "/" + "/".join(part for part in text.split("/") if part not in ("", "."))


def store_url(value: object) -> str:
    scheme, _, rest = (tidy(value) if isinstance(value, str) else "").partition("://")
    parts = [part for part in rest.split("/") if part]
    is_plain = all(re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.=-]*", part) for part in parts)
    if scheme.lower() not in ("s3", "gs", "az") or not parts or not is_plain or len(rest) > 300:
        raise ValueError(
            "expected s3://, gs:// or az:// and BUCKET/PREFIX, whose parts start with a letter or a digit "
            "and go on with those and _.=-"
        )
    return f"{scheme.lower()}://{'/'.join(parts)}"


def without_secrets(text: str) -> str:
    """For a message about a URL that somebody has put a password or a signature in."""
    return re.sub(r"(?<=://).*@|(?<=\?).+", "...", text) if "://" in text else text


def signal_number(value: object) -> int:
    """From `15`, `TERM`, `sigterm` or `SIGRTMIN+3`."""
    name = tidy(str(value)).upper().removeprefix("SIG")
    if re.fullmatch("[0-9]{1,2}", name) and 0 < int(name) <= signal.SIGRTMAX:
        return int(name)
    known = {key.removeprefix("SIG"): int(number) for key, number in signal.Signals.__members__.items()}
    known |= {f"RTMIN+{n}": signal.SIGRTMIN + n for n in range(1, signal.SIGRTMAX - signal.SIGRTMIN)}
    if name not in known:
        raise ValueError(f"expected a signal's name or number; did you mean {nearest(name, list(known))}?")
    return known[name]


def show_duration(seconds: float) -> str:
    for unit in "dhm":
        if seconds >= 2 * _SECONDS[unit]:
            return f"{seconds / _SECONDS[unit]:.0f}{unit}"
    return f"{seconds:.0f}s" if seconds >= 10 else f"{max(seconds, 0):.2g}s"


def show_size(count: int) -> str:
    for power, unit in ((4, "TiB"), (3, "GiB"), (2, "MiB"), (1, "KiB")):
        if count >= 1024**power:
            return f"{count / 1024**power:.1f} {unit}"
    return f"{count} B"


def show_text(value: object) -> str:
    """Names and messages come from containers' authors: none of it may drive a terminal."""
    return "".join(char if char.isprintable() else _escaped(char) for char in str(value))


def _escaped(char: str) -> str:
    return f"\\x{ord(char) & 0xFF:02x}" if ord(char) in _UNDECODED else ascii(char)[1:-1]


def timestamp(moment: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(moment))
