"""Calls the EBS provider on a node without an engine, and can crash it at a chosen step.

It serves the requests that appear in DIRECTORY, each in a fork, so that boto3 is loaded only once.
"""

import json
import os
import signal
import sys
import time
import traceback
import urllib.parse
from pathlib import Path

import boto3
import botocore.loaders

from tardis import log, records, settings
from tardis.bundle.job import Job
from tardis.bundle.options import Options
from tardis.errors import TardisError
from tardis.storage import ebs
from tardis.storage.ebs import orphans


def perform(action, job, gib, orphan, overrides):
    node = settings.Settings(**(vars(settings.load().check()) | overrides))
    log.setup(node, "wrapper")
    log.bind(container=job)
    if action == "find":
        return records.dump(tuple(orphans.find(node)))
    if action == "remove":
        return orphans.remove(records.load(orphans.Orphan, orphan), node)
    options = Options(enable_managed_ebs=True, managed_ebs_size_gb=gib)
    volume = ebs.locate(Job("default", job), options, node)
    if action == "attach":
        return ebs.attach(volume, options, node, ebs.attach_time(node))
    return ebs.detach(volume, node)


def crash_after(count, reply):
    """Die at the first chance after the `count`th step that changes something: a call, a program, a note."""
    steps = []

    def hook(event, arguments):
        if event not in ("http.client.send", "subprocess.Popen", "os.rename", "os.remove", "os.rmdir"):
            return
        if len(steps) == count:
            publish(reply, {"value": steps[-1]})
            os.kill(os.getpid(), signal.SIGKILL)
        if step := _change(event, arguments):
            steps.append(step)

    sys.addaudithook(hook)


def _change(event, arguments):
    if event == "subprocess.Popen":
        return arguments[0] not in ("blkid", "dumpe2fs") and arguments[0]
    if event == "http.client.send":
        query = urllib.parse.parse_qs(bytes(arguments[1]).rpartition(b"\r\n")[2].decode())
        return next((action for action in query.get("Action", ()) if "Describe" not in action), None)
    return "/ebs/" in str(arguments[0]) and event


def publish(path, message):
    path.with_suffix(".partial").write_text(json.dumps(message))
    os.link(path.with_suffix(".partial"), path)


def answer(request, reply):
    if count := request.pop("crash_after"):
        crash_after(count, reply)
    os.environ.update(request.pop("env"))
    try:
        return {"value": perform(**request)}
    except TardisError as error:
        return {"reason": error.reason, "error": str(error)}
    except Exception:
        return {"reason": "bug", "error": traceback.format_exc()}


def keep_models():
    """Parsing EC2's model is most of what a call costs."""
    load, kept = botocore.loaders.JSONFileLoader.load_file, {}
    botocore.loaders.JSONFileLoader.load_file = lambda self, path: (
        kept.get(path) or kept.setdefault(path, load(self, path))
    )
    boto3.Session("none", "none", region_name="us-east-1").client("ec2", endpoint_url="http://127.0.0.1")


def serve(directory):
    keep_models()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        for path in directory.glob("*.request"):
            request, reply = json.loads(path.read_text()), path.with_suffix(".reply")
            path.unlink()
            if os.fork() == 0:
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                publish(reply, answer(request, reply))
                os._exit(0)
        time.sleep(0.01)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
