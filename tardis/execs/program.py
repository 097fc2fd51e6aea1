"""The keeper's program. It is made for each command, and needs no file of the container's.

It is a table of system calls, and a loop of fourteen x86-64 instructions that makes one after another.
A checkpoint holds running keepers, so a later release must go on understanding the descriptors and the label.
"""

from __future__ import annotations

import os
import signal
import socket
import struct
import termios
from collections.abc import Mapping, Sequence
from typing import NamedTuple

NAME = "tardis-keeper"
SHOWN_AS = f"/memfd:{NAME} (deleted)"
# The descriptors that it is started with: a socket to Tardis, and its own file.
GATE, FILE = 3, 4
# Those that it is then sent, and holds. Each byte in the pipe of orders is a descriptor to close.
ORDERS_READ, ORDERS, INPUT, OUTPUT, ERRORS = range(4, 9)
# With a terminal, OUTPUT is a pipe for what a checkpoint has taken out of that.
TERMINAL, TO_OUTPUT = INPUT, ERRORS
# Where its file has the label, which is one line.
LABEL_AT = 320

_CODE_AT, _DATA_AT, _ENTRY = 0x10000000, 0x20000000, 232
_READ, _WRITE, _CLOSE, _SIGPROCMASK, _IOCTL, _ACCESS, _RECVMSG, _CLONE = 0, 1, 3, 14, 16, 21, 47, 56
_EXECVE, _EXIT, _WAIT4, _FCNTL, _CHDIR, _SETSID, _PRCTL = 59, 60, 61, 72, 80, 112, 157
_F_SETFD, _PR_SET_NAME = 2, 15
# At the start the stack has the count of arguments, the one argument and a null, and then the variables.
_VARIABLES = 24

_ROW = struct.Struct("<9q")
_LOOP = (
    "48 8b 03",  # mov rax, [rbx]           the call's number
    "48 8b 7b 08",  # mov rdi, [rbx + 8]
    "48 8b 73 10",  # mov rsi, [rbx + 16]
    "48 8b 53 28",  # mov rdx, [rbx + 40]   all ones, if the third argument counts from the stack
    "48 21 e2",  # and rdx, rsp
    "48 03 53 18",  # add rdx, [rbx + 24]
    "4c 8b 53 20",  # mov r10, [rbx + 32]
    "0f 05",  # syscall
    "48 85 c0",  # test rax, rax
    "48 8b 53 30",  # mov rdx, [rbx + 48]   the next row, after a result of 0
    "48 0f 48 53 38",  # cmovs rdx, [rbx + 56]  after an error
    "48 0f 4f 53 40",  # cmovg rdx, [rbx + 64]  after any other
    "48 89 d3",  # mov rbx, rdx
    "eb ce",  # jmp to the first of these
)


class _Row(NamedTuple):
    call: int
    # A text stands for the address of the first argument of the row with that name.
    arguments: tuple[int | str, ...] = ()
    name: str = ""
    # The names of the rows that follow each kind of result. By default that is the next one.
    zero: str = ""
    error: str = ""
    positive: str = ""


class _Data(bytearray):
    def add(self, data: bytes) -> int:
        """Returns its address in the writable mapping of the file."""
        self += bytes(-len(self) % 8)
        self += data
        return _DATA_AT + len(self) - len(data)

    def text(self, text: str) -> int:
        return self.add(os.fsencode(text) + b"\0")

    def words(self, *words: int) -> int:
        return self.add(struct.pack(f"<{len(words)}q", *words))


def build(places: Sequence[str], words: Sequence[str], label: bytes, *, has_terminal: bool) -> bytes:
    """An ELF file that runs `words`, with the first of `places` that can be run as the program."""
    data = _Data(bytes(LABEL_AT) + label + b"\n")
    rows = _rows(data, places, words, has_terminal)
    first = data.add(b"")
    addresses = {row.name: first + at * _ROW.size for at, row in enumerate(rows) if row.name}
    for row in rows:
        data += _pack(row, addresses, _DATA_AT + len(data) + _ROW.size)
    start = struct.pack("<BI", 0xBB, first)  # mov ebx, the first row
    head = _headers(len(data)) + start + bytes.fromhex(" ".join(_LOOP))
    return head + data[len(head) :]


def _rows(data: _Data, places: Sequence[str], words: Sequence[str], has_terminal: bool) -> list[_Row]:
    byte, mask, arguments = data.words(0), data.words(0), data.words(*map(data.text, words), 0)
    message = data.words(0, 0, data.words(byte, 1), 1, data.add(bytes(64)), 64, 0)
    paths = [data.text(place) for place in places]
    return [
        # The process that runc has started forks and exits, so that the container's init adopts the keeper.
        _Row(_SIGPROCMASK, (signal.SIG_SETMASK, data.words(-1), mask, 8), error="exit"),
        _Row(_CLONE, (signal.SIGCHLD,), error="exit", positive="exit"),
        _Row(_SETSID, error="exit"),
        _Row(_PRCTL, (_PR_SET_NAME, data.text(NAME))),
        _Row(_CLOSE, (FILE,)),
        _Row(_FCNTL, (GATE, _F_SETFD, 1), error="exit"),
        _Row(_WRITE, (GATE, byte, 1), error="exit"),
        _Row(_RECVMSG, (GATE, message, socket.MSG_CMSG_CLOEXEC), zero="exit", error="fail"),
        _Row(_CLONE, (signal.SIGCHLD,), zero="command", error="fail"),
        # The keeper. It does not reap the command, whose exit code so stays readable.
        _Row(_CHDIR, (data.text("/"),)),
        *(_Row(_CLOSE, (fd,)) for fd in (0, 1, 2, GATE)),
        _Row(_READ, (ORDERS_READ, "close", 1), "wait", zero="end", error="end"),
        _Row(_CLOSE, (0,), "close", zero="wait", error="wait"),
        _Row(_WAIT4, (-1, 0, os.WNOHANG), "end"),
        _Row(_EXIT, (0,), "exit"),
        # The command.
        _Row(_SETSID, (), "command", error="fail"),
        *[_Row(_IOCTL, (0, termios.TIOCSCTTY), error="fail")] * has_terminal,
        _Row(_SIGPROCMASK, (signal.SIG_SETMASK, mask, 0, 8), error="fail"),
        *(_Row(_ACCESS, (path, os.X_OK), zero=f"run {at}") for at, path in enumerate(paths)),
        _Row(_WRITE, (GATE, byte, 1), "fail"),
        _Row(_EXIT, (127,)),
        *(
            _Row(_EXECVE, (it, arguments, _VARIABLES), f"run {at}", error="fail")
            for at, it in enumerate(paths)
        ),
    ]


def _pack(row: _Row, addresses: Mapping[str, int], following: int) -> bytes:
    arguments = [addresses[each] + 8 if isinstance(each, str) else each for each in row.arguments]
    onward = (addresses[name] if name else following for name in (row.zero, row.error, row.positive))
    return _ROW.pack(row.call, *[*arguments, 0, 0, 0, 0][:4], -(row.call == _EXECVE), *onward)


def _headers(size: int) -> bytes:
    """The whole file is mapped twice, to be run and to be written, since a policy may forbid both at once."""
    elf = struct.pack("<16sHHIQQQIHHH6x", b"\x7fELF\2\1\1", 2, 62, 1, _CODE_AT + _ENTRY, 64, 0, 0, 64, 56, 3)
    segment, load, stack, runs, is_written = struct.Struct("<IIQQQQQQ"), 1, 0x6474E551, 5, 6
    code = segment.pack(load, runs, 0, _CODE_AT, _CODE_AT, size, size, 4096)
    data = segment.pack(load, is_written, 0, _DATA_AT, _DATA_AT, size, size, 4096)
    return elf + code + data + segment.pack(stack, is_written, 0, 0, 0, 0, 0, 16)
