"""The GPUs behind gpu_driver.c. They have the memory of each CUDA process, outside of that process.

usage: gpu_daemon.py SOCKET SETTINGS. The settings are read again for each request.
"""

import json
import os
import socket
import socketserver
import struct
import sys
import time
import uuid
from pathlib import Path

NO_SUCH_GPU, NO_MEMORY = 1, 2
# For each process, its GPU's index and its memory.
contexts, importers = {}, set()


class Request(socketserver.StreamRequestHandler):
    """Each method is a request. It returns a status, or the bytes of an answer."""

    def handle(self):
        self.settings = json.loads(Path(sys.argv[2]).read_text())
        self.pid = struct.unpack("3i", self.request.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]
        verb, *words = self.rfile.readline().decode().split()
        answer = getattr(self, verb)(*(int(each) if each.isdigit() else each for each in words)) or 0
        self.wfile.write(struct.pack("i", answer) if isinstance(answer, int) else bytes(4) + answer)

    def fault(self, call):
        Path(sys.argv[2]).with_name("last-call").write_text(call)
        fault = self.settings["faults"].get(call, {})
        time.sleep(fault.get("seconds", 0))
        return fault.get("status")

    def version(self):
        return self.settings["driver"].encode() + b"\0"

    def count(self):
        return struct.pack("i", len(self.settings["gpus"]))

    def gpu(self, index):
        if index >= len(self.settings["gpus"]):
            return NO_SUCH_GPU
        it = self.settings["gpus"][index]
        numbers = it["device"], self.free(index), it["number"], self.settings["is_split"]
        names = self.settings["model"].encode(), f"GPU-{it['uuid']}".encode()
        return struct.pack("16s2Q2i64s64s", uuid.UUID(it["uuid"]).bytes, *numbers, *names)

    def free(self, index):
        return max(self.settings["memory"] - sum(self.sizes(index).values()), 0)

    def sizes(self, index):
        living = ((pid, it) for pid, it in [*contexts.items()] if os.path.exists(f"/proc/{pid}/exe"))
        return {pid: len(memory) for pid, (on, memory) in living if on == index}

    def users(self, index):
        entries = [struct.pack("IQ2I", pid, size, 0, 0) for pid, size in self.sizes(index).items()]
        return struct.pack("Q", len(entries)) + b"".join(entries)

    def mps(self, index):
        return self.users(index) if self.settings["has_mps"] else bytes(8)

    def attach(self, index, size):
        if size > self.free(index):
            return NO_MEMORY
        contexts[self.pid] = index, bytes(size)

    def resize(self, size):
        return self.attach(contexts.pop(self.pid)[0], size)

    def detach(self):
        del contexts[self.pid]

    def read(self):
        return contexts[self.pid][1]

    def write(self):
        (index, old), new = contexts[self.pid], self.rfile.read()
        contexts[self.pid] = index, new + old[len(new) :]

    def imported(self):
        importers.add(self.pid)

    def has_imported(self, pid):
        return int(pid in importers)


if __name__ == "__main__":
    os.umask(0)
    socketserver.ThreadingUnixStreamServer(sys.argv[1], Request).serve_forever()
