"""moto's EC2 on a node's loopback, behind the rules that it lacks. A test uses `Cloud` in ec2.py.

The rules: IAM; ClientToken; one attachment at a time, within the zone, under a free name; states that take
time; lists that lag; a mounted volume does not detach unless forced; a volume only grows.
A caller's access key is its instance id.
"""

import collections
import io
import json
import logging
import os
import re
import sys
import threading
import time
import traceback
import urllib.parse
from pathlib import Path

os.environ["MOTO_EC2_LOAD_DEFAULT_AMIS"] = "false"

from moto.core import DEFAULT_ACCOUNT_ID
from moto.ec2.models import ec2_backends
from moto.ec2.models.elastic_block_store import Volume
from moto.server import create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

from integration.testbed import ec2_policy
from integration.testbed.ec2_disks import Disks

REGION = "us-east-1"
DELAY = 0.03
ERROR = "<Response><Errors><Error><Code>{}</Code><Message>{}</Message></Error></Errors></Response>"

_moto_status = Volume.status.fget
Volume.status = property(lambda volume: getattr(volume, "phase", None) or _moto_status(volume))


class Refusal(Exception):
    def __init__(self, code, message="", status=400):
        self.response = Response(ERROR.format(code, message or code), status)


class Ec2:
    def __init__(self, directory):
        self.moto = create_backend_app("ec2")
        self.moto.config["PROPAGATE_EXCEPTIONS"] = True
        self.backend = ec2_backends[DEFAULT_ACCOUNT_ID][REGION]
        self.disks = Disks(directory)
        self.lock = threading.Lock()
        self.policy, self.granted = ec2_policy.documented(), set()
        self.tokens, self.pending, self.unlisted = {}, [], set()
        self.reset()
        for name in "describe_volumes", "describe_snapshots":
            setattr(self.backend, name, self._lagging(getattr(self.backend, name)))

    # What a test can do

    def reset(self):
        self.held, self.faults, self.calls, self.abuses = set(), [], [], []
        self.serial, self.cluster = "{id}", "default"

    def set(self, **changes):
        vars(self).update(changes)

    def launch(self, zone, hibernation):
        options = {"instance_type": "m5.large", "placement": zone, "is_instance_type_default": False}
        [instance] = self.backend.run_instances("ami-1", 1, None, [], **options).instances
        instance.hibernation_options = {"Configured": hibernation}
        for name in "block", "dev":
            (self.disks.directory / instance.id / name).mkdir(parents=True)
        return instance.id

    def set_state(self, instance, state, stuck=False):
        """EC2 detaches a terminated instance's volumes itself, unless they are `stuck`."""
        self.backend.get_instance(instance)._state.name = state
        for volume in list(self.backend.volumes.values()):
            if state in ("stopped", "terminated") and _holder(volume) == instance:
                self.disks.cut_off(volume.id)
                volume.stuck = stuck
                if state == "terminated" and not stuck:
                    self._detached(volume)

    def tag(self, id, tags):
        self.backend.create_tags([id], tags)

    def backdate_attachment(self, id):
        self.backend.volumes[id].attachment.attach_time = "2020-01-01T00:00:00.000Z"

    def fail_resource(self, id):
        if id.startswith("snap-"):
            self.backend.snapshots[id].status = "error"
        else:
            self.backend.volumes[id].phase = "error"

    def inventory(self):
        volumes = [
            {"id": v.id, "state": v.status, "gib": v.size, "zone": v.zone.name, "holder": _holder(v)}
            | {"type": v.volume_type, "encrypted": v.encrypted, "tags": _tags(v)}
            for v in self.backend.volumes.values()
        ]
        snapshots = [
            {"id": s.id, "state": s.status, "tags": _tags(s)} for s in self.backend.snapshots.values()
        ]
        notes = {"calls": self.calls, "abuses": self.abuses, "granted": sorted(self.granted)}
        return {"volumes": volumes, "snapshots": snapshots, **notes}

    def hold(self, kinds):
        self.held = set(kinds)

    def fail(self, **fault):
        self.faults.append(fault)

    # Serving

    def __call__(self, environ, start_response):
        body = Request(environ).get_data()
        environ["wsgi.input"] = io.BytesIO(body)
        with self.lock:
            if environ["PATH_INFO"] == "/control":
                name, arguments = json.loads(body)
                response = Response(json.dumps(getattr(self, name)(**arguments)))
            else:
                try:
                    response = self._serve(environ, dict(urllib.parse.parse_qsl(body.decode(), True)))
                except Refusal as refusal:
                    response = refusal.response
                except Exception:
                    self.abuses.append(traceback.format_exc())
                    response = Refusal("StandInFailed").response
        if response is None:
            time.sleep(600)
        return response(environ, start_response)

    def _serve(self, environ, query):
        action = query["Action"]
        caller = re.search("Credential=([^/]*)", environ["HTTP_AUTHORIZATION"])[1]
        self.calls.append([caller, action])
        if caller not in [instance.id for instance in self.backend.all_instances()]:
            raise Refusal("AuthFailure", "AWS was not able to validate the provided access credentials", 401)
        fault = next((f for f in self.faults if f["action"] in (action, "*") and f["times"]), {})
        if fault:
            fault["times"] -= 1
        if not fault or fault["after"]:
            self._authorize(action, query)
            moto = lambda: Response.from_app(self.moto, environ, buffered=True)  # noqa: E731
            response = getattr(self, action, lambda _, moto: moto())(query, moto)
        if not fault:
            return response
        if fault["code"] == "hang":
            return None
        if fault["code"] == "gateway":
            return Response("404 page not found", 404)
        if fault["code"] == "empty":
            return Response(f"<{action}Response><volumeSet/></{action}Response>")
        if fault["code"] == "page":
            return Response("<html><body>Welcome to the proxy</body></html>")
        raise Refusal(fault["code"], status=fault["status"])

    def _authorize(self, action, query):
        keys = [name for name in query if re.fullmatch(r"TagSpecification\.1\.Tag\.\d+\.Key", name)]
        asked = {f"aws:RequestTag/{query[key]}": query[key.removesuffix("Key") + "Value"] for key in keys}
        checks = []
        if made := {"CreateVolume": "volume", "CreateSnapshot": "snapshot"}.get(action):
            checks += [(action, f"{made}/*", asked)]
            checks += [("CreateTags", f"{made}/*", asked | {"ec2:CreateAction": action})] if asked else []
        for name in "VolumeId", "SnapshotId", "ResourceId.1":
            if id := query.get(name):
                found = self._snapshot(id) if id.startswith("snap-") else self._volume(id)
                tags = {f"aws:ResourceTag/{key}": value for key, value in _tags(found).items()}
                checks += [(action, f"{'snapshot' if id.startswith('snap-') else 'volume'}/{id}", tags)]
        if "InstanceId" in query:
            checks += [(action, f"instance/{query['InstanceId']}", {})]
        policy = json.loads(json.dumps(self.policy).replace('"default"', json.dumps(self.cluster)))
        for name, resource, context in checks or [(action, "*", {})]:
            arn = f"arn:aws:ec2:{REGION}:{DEFAULT_ACCOUNT_ID}:{resource}"
            if not (grant := ec2_policy.granting(policy, name, arn, context)):
                raise Refusal("UnauthorizedOperation", f"not authorized to perform ec2:{name} on {arn}", 403)
            self.granted.add(grant)

    # The rules, by action

    def CreateVolume(self, query, moto):
        if known := self.tokens.get(query.get("ClientToken")):
            before, id, reply = known
            if before != query or id not in self.backend.volumes:
                raise Refusal("IdempotentParameterMismatch")
            return Response(reply)
        if len(query.get("ClientToken", "")) > 64:
            raise Refusal("InvalidParameterValue", "the client token is too long")
        snapshot = "SnapshotId" in query and self._snapshot(query["SnapshotId"])
        if snapshot and snapshot.status != "completed":
            raise Refusal("IncorrectState")
        if snapshot and int(query["Size"]) < snapshot.volume_size:
            raise Refusal("InvalidParameterValue", "the volume is smaller than the snapshot")
        response = moto()
        volume = self._volume(re.search("<volumeId>(.*?)<", response.get_data(as_text=True))[1])
        if "ClientToken" in query:
            self.tokens[query["ClientToken"]] = query, volume.id, response.get_data(as_text=True)
        self.disks.make(volume.id, volume.size, snapshot and snapshot.id)
        volume.phase = "creating"
        self._unlist(volume.id)
        self._later("create", lambda: volume.phase == "creating" and setattr(volume, "phase", None))
        if "encryption" in self.held:
            self._later("", lambda: self.backend.volumes.pop(volume.id), delay=1.5)
        return response

    def CreateSnapshot(self, query, moto):
        volume = self._volume(query["VolumeId"], "available", "in-use")
        response = moto()
        snapshot = self._snapshot(re.search("<snapshotId>(.*?)<", response.get_data(as_text=True))[1])
        self.disks.copy(volume.id, snapshot.id)
        snapshot.status = "pending"
        self._unlist(snapshot.id)
        self._later(
            "snapshot", lambda: snapshot.status == "pending" and setattr(snapshot, "status", "completed")
        )
        return response

    def AttachVolume(self, query, moto):
        volume, instance = self._volume(query["VolumeId"]), self.backend.get_instance(query["InstanceId"])
        if volume.attachment:
            raise Refusal("VolumeInUse")
        self._volume(volume.id, "available")
        if volume.zone.name != instance._placement.zone:
            raise Refusal("InvalidVolume.ZoneMismatch")
        if query["Device"] in instance.block_device_mapping:
            raise Refusal("InvalidParameterValue", f"Attachment point {query['Device']} is already in use")
        response = moto()
        attachment = volume.attachment
        attachment.status = "attaching"

        def finish():
            if volume.attachment is attachment and attachment.status == "attaching":
                self.disks.plug(volume.id, instance.id, self.serial.format(id=volume.id.replace("-", "")))
                attachment.status = "attached"

        self._later("attach", finish)
        return response

    def DetachVolume(self, query, moto):
        volume, force = self._volume(query["VolumeId"], "in-use"), query.get("Force") == "true"
        if _holder(volume) != query.get("InstanceId", _holder(volume)):
            raise Refusal("InvalidAttachment.NotFound")
        attachment = volume.attachment
        if self.disks.is_mounted(volume.id):
            self.abuses.append(f"{volume.id} was detached while it was mounted")
        if force and attachment.instance._state.name != "terminated":
            self.abuses.append(f"{volume.id} was forced from an instance that had not terminated")
        attachment.status = "detaching"

        def finish():
            if volume.attachment is attachment:
                if not force and (self.disks.is_mounted(volume.id) or getattr(volume, "stuck", False)):
                    attachment.status = "busy"
                    self._later("detach", finish)
                else:
                    self._detached(volume)

        self._later("detach", finish)
        return Response("<DetachVolumeResponse><status>detaching</status></DetachVolumeResponse>")

    def ModifyVolume(self, query, moto):
        volume, gib = self._volume(query["VolumeId"], "available", "in-use"), int(query["Size"])
        if getattr(volume, "modifying", False):
            raise Refusal("IncorrectModificationState")
        if gib < volume.size:
            raise Refusal("InvalidParameterValue", "a volume cannot shrink")
        before, response = volume.size, moto()
        volume.size, volume.modifying = before, True

        def finish():
            volume.size, volume.modifying = gib, False
            if volume.id in self.backend.volumes:
                self.disks.resize(volume.id, gib)

        self._later("modify", finish)
        return response

    def DeleteVolume(self, query, moto):
        if self._volume(query["VolumeId"]).attachment:
            raise Refusal("VolumeInUse")
        self.disks.remove(self._volume(query["VolumeId"], "available", "error").id)
        return moto()

    def DeleteSnapshot(self, query, moto):
        self.disks.remove(query["SnapshotId"])
        return moto()

    def _volume(self, id, *states):
        if id not in self.backend.volumes:
            raise Refusal("InvalidVolume.NotFound")
        if states and self.backend.volumes[id].status not in states:
            raise Refusal("IncorrectState")
        return self.backend.volumes[id]

    def _snapshot(self, id):
        if id not in self.backend.snapshots:
            raise Refusal("InvalidSnapshot.NotFound")
        return self.backend.snapshots[id]

    def _detached(self, volume):
        self.disks.unplug(volume.id)
        self.backend.detach_volume(volume.id, _holder(volume), None)
        volume.stuck = False

    # Time

    def _lagging(self, describe):
        return lambda *args, **kwargs: [r for r in describe(*args, **kwargs) if r.id not in self.unlisted]

    def _unlist(self, id):
        self.unlisted.add(id)
        self._later("listing", lambda: self.unlisted.remove(id))

    def _later(self, kind, work, delay=DELAY):
        self.pending.append(Step(kind, time.monotonic() + delay, work))

    def tick(self):
        while True:
            time.sleep(DELAY)
            with self.lock:
                for step in [s for s in self.pending if s.kind not in self.held and s.due < time.monotonic()]:
                    self.pending.remove(step)
                    step.work()


Step = collections.namedtuple("Step", "kind due work")


def _holder(volume):
    return volume.attachment and volume.attachment.instance.id


def _tags(resource):
    return {tag["key"]: tag["value"] for tag in resource.get_tags()}


def serve(directory):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    ec2 = Ec2(directory)
    server = make_server("127.0.0.1", 0, ec2, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    (directory / "port").write_text(str(server.server_port))
    ec2.tick()


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
