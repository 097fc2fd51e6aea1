"""A member of a ring that passes numbered messages. The standard job runs this file's text.

Each message has a random word and a digest of all words so far. So a byte that is lost or repeated shows, and
so does a neighbour that runs from another instant, even if its count happens to fit.
"""

import hashlib
import os
import socket
import struct
import sys
import threading
import time
from pathlib import Path

MESSAGE = struct.Struct("!Q992s24s")
# `broken` has the errors of connections. They are forgotten when the job goes back, unlike `wrong`.
ring = {"sent": 0, "received": 0, "broken": [], "pause": 0.002}


def own_address(beyond):
    with socket.socket(type=socket.SOCK_DGRAM) as trial:
        trial.connect((beyond, 9))
        return trial.getsockname()[0]


def chained(digest, word):
    return hashlib.blake2b(digest + word, digest_size=24).digest()


def impatient(end):
    """As Dask has it, but sooner."""
    end.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 2)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 10_000)


def send(end):
    digest = b""
    while True:
        digest = chained(digest, word := os.urandom(992))
        end.sendall(MESSAGE.pack(ring["sent"], word, digest))
        ring["sent"] += 1
        time.sleep(ring["pause"])


def receive(end, wrong):
    digest = b""
    with end.makefile("rb") as stream:
        while len(raw := stream.read(MESSAGE.size)) == MESSAGE.size:
            number, word, theirs = MESSAGE.unpack(raw)
            if (number, theirs) != (ring["received"], digest := chained(digest, word)):
                wrong.write_text(f"message {number} came in place of {ring['received']}")
                return
            ring["received"] += 1
    raise EOFError


def guarded(work, *arguments):
    try:
        work(*arguments)
    except (OSError, EOFError) as error:
        ring["broken"].append(repr(error))


def begin(server):
    wrong = Path(sys.argv[1] if sys.argv[1:] else "/control", "wrong")
    ring["in"] = server.accept()[0]
    threading.Thread(target=guarded, args=(send, ring["out"]), daemon=True).start()
    threading.Thread(target=guarded, args=(receive, ring["in"], wrong), daemon=True).start()
