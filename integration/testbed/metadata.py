"""Stand-ins for the instance metadata services of AWS, Google and Azure, on a node's loopback.

`python3 metadata.py CLOUD DIRECTORY PORT` serves, and writes its port to DIRECTORY/port. It reads
DIRECTORY/state before each reply and appends each request to DIRECTORY/requests. A test uses `Metadata`:

    service = Metadata(node, "aws").start()
    node.configure(cloud="aws", metadata_url=service.url)
    service.preempt()
"""

import email.utils
import json
import os
import select
import sys
import time
import urllib.parse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

WARNING = {"aws": 120, "google": 30, "azure": 30}
ROLE = "tardis-node"


class Metadata:
    """One machine's service. `name` is its instance id or VM name; `key` is its role's key or token."""

    def __init__(self, node, cloud, name="i-0123456789abcdef0", zone="us-east-1a", key=None):
        self.node, self.cloud, self.name = node, cloud, name
        self._directory = f"/var/tmp/metadata-{os.urandom(4).hex()}"
        self._state = {"name": name, "zone": zone, "key": key, "events": [], "skew": 0, "epoch": 0}

    def start(self, port=0):
        from integration.testbed.waiting import wait_for

        self.set()
        script = "/src/integration/testbed/metadata.py"
        self._server = self.node.spawn("python3", "-IS", script, self.cloud, self._directory, port)
        port = self.node.path(f"{self._directory}/port")
        self.url = f"http://127.0.0.1:{wait_for(lambda: port.exists() and port.read_text(), 'its port')}"
        return self

    def stop(self):
        self._server.stop()

    def set(self, **changes):
        """Change what the constructor took, `rebalance`, `action`, `lasts`, `first_takes`, or `skew`.

        The last three are seconds: for which credentials are good, for Azure's first answer with events,
        and by which its clock is ahead.
        """
        self._state |= changes
        self.node.write(f"{self._directory}/state", json.dumps(self._state))

    def preempt(self, seconds=None, names=None, kind="Preempt"):
        """Give notice. Only Azure has other `kind`s of event, and tells of VMs with other `names`."""
        at = time.time() + self._state["skew"] + (WARNING[self.cloud] if seconds is None else seconds)
        self.set(events=[*self._state["events"], {"at": at, "names": names or [self.name], "kind": kind}])

    def expire_tokens(self):
        self.set(epoch=self._state["epoch"] + 1)

    def fail(self, status=500, body="", *, path="", headers=None, manner=None):
        """Answer so wherever the path holds `path`. `manner` is hang, trickle, hang up or cut short."""
        self.set(fault={"status": status, "body": body, "path": path, "headers": headers, "manner": manner})

    def recover(self):
        self.set(fault=None)

    def requests(self):
        """Each request so far, as "METHOD PATH"."""
        log = self.node.path(f"{self._directory}/requests")
        return log.read_text().splitlines() if log.exists() else []


def _iso(when):
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(when))


def _aws(request, path, query, state, now):
    tokens = request.server.tokens
    if path == "/latest/api/token":
        lifetime = request.headers.get("X-aws-ec2-metadata-token-ttl-seconds", "")
        if request.command != "PUT":
            return 405, ""
        if "X-Forwarded-For" in request.headers:
            return 403, ""
        if not lifetime.isdigit() or not 1 <= int(lifetime) <= 21600:
            return 400, ""
        token = os.urandom(24).hex()
        tokens[token] = (state["epoch"], now + int(lifetime))
        return 200, token
    epoch, expiry = tokens.get(request.headers.get("X-aws-ec2-metadata-token"), (None, 0))
    if epoch != state["epoch"] or expiry < now:
        return 401, ""
    identity = {"instanceId": state["name"], "availabilityZone": state["zone"], "region": state["zone"][:-1]}
    pages = {"dynamic/instance-identity/document": identity}
    if state["events"]:
        pages["meta-data/spot/instance-action"] = {
            "action": state.get("action", "terminate"),
            "time": _iso(state["events"][0]["at"]),
        }
    if state.get("rebalance"):
        pages["meta-data/events/recommendations/rebalance"] = {"noticeTime": _iso(now)}
    if state["key"]:
        pages["meta-data/iam/security-credentials/"] = ROLE
        pages[f"meta-data/iam/security-credentials/{ROLE}"] = {
            "Code": "Success",
            "Type": "AWS-HMAC",
            "AccessKeyId": state["key"],
            "SecretAccessKey": "stand-in",
            "Token": "stand-in",
            "Expiration": _iso(now + state.get("lasts", 21600)),
        }
    page = pages.get(path.removeprefix("/latest/"))
    return (200, page) if page else (404, "<html><h1>404 - Not Found</h1></html>")


def _google(request, path, query, state, now):
    if request.headers.get("Metadata-Flavor") != "Google" or "X-Forwarded-For" in request.headers:
        return 403, "Missing Metadata-Flavor:Google header."
    if path == "/computeMetadata/v1/instance/preempted":
        return 200, "TRUE" if state["events"] else "FALSE"
    if path == "/computeMetadata/v1/instance/service-accounts/default/token" and state["key"]:
        return 200, {
            "access_token": state["key"],
            "expires_in": state.get("lasts", 3599),
            "token_type": "Bearer",
        }
    return 404, "Not Found"


def _azure(request, path, query, state, now):
    if request.headers.get("Metadata") != "true" or "X-Forwarded-For" in request.headers:
        return 400, {"error": "Bad request. Required metadata header not specified"}
    if "api-version" not in query:
        return 400, {"error": "Bad request. api-version was not specified in the request"}
    if path == "/metadata/instance/compute/name":
        return (200, state["name"]) if query.get("format") == ["text"] else (400, {"error": "Bad request"})
    if path == "/metadata/identity/oauth2/token" and state["key"] and "resource" in query:
        return 200, {"access_token": state["key"], "expires_on": str(int(now + state.get("lasts", 86399)))}
    if path != "/metadata/scheduledevents":
        return 404, {"error": "Not found"}
    # A caller that hangs up has not turned events on.
    if state.get("first_takes") and not request.server.tokens:
        if select.select([request.connection], [], [], state["first_takes"])[0]:
            return 503, ""
        request.server.tokens["events"] = True
    events = [
        {
            "EventId": f"00000000-0000-0000-0000-{number:012}",
            "EventType": event["kind"],
            "ResourceType": "VirtualMachine",
            "Resources": event["names"],
            "EventStatus": "Scheduled" if event["at"] > now else "Started",
            "NotBefore": email.utils.formatdate(event["at"], usegmt=True) if event["at"] > now else "",
            "EventSource": "Platform",
            "DurationInSeconds": -1,
        }
        for number, event in enumerate(state["events"])
    ]
    return 200, {"DocumentIncarnation": len(events), "Events": events}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        directory = self.server.directory
        with (directory / "requests").open("a") as log:
            log.write(f"{self.command} {self.path}\n")
        state = json.loads((directory / "state").read_text())
        now = time.time() + state["skew"]
        fault = state.get("fault")
        if fault and fault["path"] in self.path:
            self._reply(fault["status"], fault["body"], now, fault["headers"], fault["manner"])
        else:
            url = urllib.parse.urlsplit(self.path)
            self._reply(*self.server.cloud(self, url.path, urllib.parse.parse_qs(url.query), state, now), now)

    do_PUT = do_GET

    def _reply(self, status, body, now, headers=None, manner=None):
        data = (body if isinstance(body, str) else json.dumps(body)).encode()
        self.close_connection |= bool(manner)
        if manner == "hang":
            self.rfile.read()
        if manner in ("hang", "hang up"):
            return
        self.send_response_only(status)
        self.send_header("Date", email.utils.formatdate(now, usegmt=True))
        self.send_header("Content-Length", len(data) + (100_000 if manner else 0))
        for name, value in (headers or {}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(data)
        while manner == "trickle":
            self.wfile.write(b" ")
            time.sleep(0.1)


def serve(cloud, directory, port):
    server = ThreadingHTTPServer(("127.0.0.1", port), _Handler)
    server.cloud = {"aws": _aws, "google": _google, "azure": _azure}[cloud]
    server.directory, server.tokens = directory, {}
    (directory / "port").write_text(str(server.server_port))
    server.serve_forever()


if __name__ == "__main__":
    serve(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]))
