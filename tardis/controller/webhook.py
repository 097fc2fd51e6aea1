"""The admission webhook's HTTPS server. It refuses nothing: after a fault, the object stays as it is."""

from __future__ import annotations

import base64
import copy
import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from tardis import log
from tardis.controller.admission import Admission
from tardis.controller.certificate import Certificate
from tardis.controller.cluster import ClusterView
from tardis.kubernetes.objects import Object

# The API server takes no larger object.
_MAX_SIZE = 4 << 20
_IDLE = 120


def serve(port: int, certificate: Certificate, admission: Admission, view: ClusterView) -> None:
    """The pod is ready once this listens."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version, timeout, disable_nagle_algorithm = "HTTP/1.1", _IDLE, True

        def do_POST(self) -> None:
            try:
                if not 0 < (size := int(self.headers["Content-Length"])) <= _MAX_SIZE:
                    raise ValueError
                request = json.loads(self.rfile.read(size))["request"]
                body = json.dumps(answer(request, admission, by_namespace="/namespace" in self.path)).encode()
            except (KeyError, TypeError, ValueError):
                self.send_error(400, "That is no AdmissionReview")
                return
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 256

        def handle_error(self, *_: Any) -> None:
            """Each probe connects, and leaves without a word."""

    view.wait_until_listed()
    context = certificate.context()
    with Server(("", port), Handler) as server:
        # In the connection's own thread, so that a silent client holds nobody up.
        server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
        server.serve_forever()


def answer(request: Object, admission: Admission, *, by_namespace: bool) -> Object:
    response: Object = {"uid": request["uid"], "allowed": True}
    try:
        new = copy.deepcopy(old := request["object"])
        if request["kind"]["kind"] == "Job":
            admission.job(new, by_namespace=by_namespace)
        else:
            admission.pod(new, request["namespace"], by_namespace=by_namespace)
        changed = [
            (top, key)
            for top in ("metadata", "spec")
            for key in new[top]
            if new[top][key] != old[top].get(key)
        ]
        if patch := [{"op": "add", "path": f"/{top}/{key}", "value": new[top][key]} for top, key in changed]:
            response |= {
                "patchType": "JSONPatch",
                "patch": base64.b64encode(json.dumps(patch).encode()).decode(),
            }
    except Exception as error:
        log.failure("cluster.failed", "an object was let in as it is", error)
    return {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response}
