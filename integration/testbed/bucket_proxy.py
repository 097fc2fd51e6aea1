"""Stands between a node and the S3 server, and goes wrong when it is told to. A test uses `bucket.Proxy`.

`python3 bucket_proxy.py DIRECTORY SOCKET ADDRESS` reads DIRECTORY/rules before each request, and appends
each request to DIRECTORY/requests.
"""

import contextlib
import fcntl
import http.client
import json
import random
import re
import socket
import struct
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

PORT, PIECE = 9000, 256 << 10
CONDITIONS = "if-match", "if-none-match"
SIGNATURE = "authorization", "x-amz-security-token"


class Upstream(http.client.HTTPConnection):
    def connect(self):
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.connect(self.host)


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def handle(self):
        self.upstream = Upstream(self.server.upstream)
        with contextlib.closing(self.upstream), contextlib.suppress(OSError, http.client.HTTPException):
            super().handle()

    def do_GET(self):
        body, length = bytearray(), int(self.headers.get("Content-Length", 0))
        while len(body) < length:
            if not (piece := self.rfile.read(min(length - len(body), PIECE))):
                raise ConnectionResetError
            body += self.carried(piece)
        rule = self.rule()
        fault = rule.get("fault")
        time.sleep(rule.get("seconds", 0))
        # A request that is held goes on to the server afterwards, though its sender may have given up.
        while fault in ("hold", "stall") and rule["id"] in [each["id"] for each in self.rules()]:
            time.sleep(0.02)
        if fault == "throttle" and self.is_too_soon():
            return self.answer(429, [], b"<Error><Code>SlowDown</Code></Error>")
        if fault == "page":
            return self.answer(rule["status"], [], rule["body"].encode())
        if fault == "status":
            echo = self.headers["Authorization"]
            said = f"<Error><Code>{rule['code']}</Code><Message>{echo}</Message></Error>"
            return self.answer(rule["status"], [], said.encode())
        if fault in ("reset", "stall"):
            return self.reset()
        headers = dict(self.headers)
        if fault == "unconditional":
            # The server takes a request without a signature, and would refuse one that has been changed.
            headers = {k: v for k, v in headers.items() if k.lower() not in CONDITIONS + SIGNATURE}
        self.upstream.request(self.command, self.path, body, headers)
        response = self.upstream.getresponse()
        data = response.read()
        if fault == "lose answer":
            return self.reset()
        self.answer(response.status, response.getheaders(), data, cut=fault == "cut short")

    do_PUT = do_POST = do_HEAD = do_DELETE = do_GET

    def carried(self, piece):
        """All connections share one link, which is as slow as the newest rule with a `rate` says."""
        if len(piece) > 4096 and (rule := next((each for each in self.rules() if "rate" in each), None)):
            with self.server.link:
                # A piece that is under way when its rule ends must not hold the link any longer.
                until = time.monotonic() + len(piece) / rule["rate"]
                while (left := until - time.monotonic()) > 0 and rule in self.rules():
                    time.sleep(min(left, 0.05))
        return piece

    def is_too_soon(self):
        if time.monotonic() - self.server.written.get(self.path, -1) < 1:
            return True
        self.server.written[self.path] = time.monotonic()
        return False

    def rules(self):
        return json.loads((self.server.directory / "rules").read_text())

    def rule(self):
        line = f"{self.command} {self.path}"
        with (self.server.directory / "requests").open("a") as log:
            fcntl.flock(log, fcntl.LOCK_EX)
            for rule in self.rules():
                used = self.server.used.get(rule["id"], 0)
                if (
                    re.search(rule["match"], line)
                    and used != rule["times"]
                    and random.random() < rule["share"]
                ):
                    self.server.used[rule["id"]] = used + 1
                    print(line, rule["fault"], file=log)
                    return rule
            print(line, file=log)
        return {}

    def answer(self, status, headers, data, cut=False):
        self.send_response_only(status)
        framing = () if self.command == "HEAD" and headers else ("content-length", "transfer-encoding")
        for name, value in headers:
            if name.lower() not in framing:
                self.send_header(name, value)
        if framing:
            self.send_header("Content-Length", len(data))
        self.end_headers()
        if self.command != "HEAD":
            data = memoryview(data)[: len(data) // 2 if cut else None]
            for start in range(0, len(data), PIECE):
                self.wfile.write(self.carried(data[start : start + PIECE]))
        self.close_connection |= cut

    def reset(self):
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close_connection = True


if __name__ == "__main__":
    ThreadingHTTPServer.request_queue_size = 256
    server = ThreadingHTTPServer((sys.argv[3], PORT), Handler)
    server.directory, server.upstream, server.used = Path(sys.argv[1]), sys.argv[2], {}
    server.link, server.written = threading.Lock(), {}
    (server.directory / "requests").touch()
    server.serve_forever()
