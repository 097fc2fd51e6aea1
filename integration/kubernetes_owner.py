"""The owner of one namespace, who has the role `edit` there and nothing else, and uses only kubectl."""

import json
import os

from integration.kubernetes_scenes import name_of, status_of
from integration.testbed import workloads

# Only a process that has run all along has both the token and the sum of every step.
BEGIN = "steps = []"


class Owner:
    def __init__(self, cluster, *, opted_in=True):
        self.cluster, self.namespace = cluster, f"team-{os.urandom(2).hex()}"
        labels = {"tardis/enable": "true"} if opted_in else {}
        cluster.apply(
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": self.namespace, "labels": labels}}
        )
        for role, user in ("edit", self.namespace), ("view", "viewer"):
            cluster.kubectl(
                "create", "rolebinding", role, f"--clusterrole={role}", f"--user={user}", "-n", self.namespace
            )
        cluster.wait(lambda: self.get("serviceaccounts")["items"], "the namespace")

    def kubectl(self, *args, **options):
        return self.cluster.kubectl(
            f"--as={self.namespace}", f"--namespace={self.namespace}", *args, **options
        )

    def get(self, *args):
        return json.loads(self.kubectl("get", "--output=json", *args).stdout)

    def apply(self, manifest):
        self.kubectl("apply", "--filename=-", input=json.dumps(manifest))

    def manifest(self, kind, name, env=None, container=None, **spec):
        """A workload that says nothing of Tardis. Its job hears `self.job(name)`."""
        variables = [{"name": key, "value": value} for key, value in (env or {}).items()]
        worker = workloads.named_by_pod(f"{self.namespace}.{name}") | {"env": variables} | (container or {})
        made = workloads.stateful_set(name, worker) | {"kind": kind}
        template = made["spec"]["template"]
        del template["spec"]["runtimeClassName"]
        template["spec"]["terminationGracePeriodSeconds"] = 2
        if kind == "Job":
            template["spec"]["restartPolicy"] = "Never"
            made |= {"apiVersion": "batch/v1", "spec": {"template": template, "backoffLimit": 0}}
        made["spec"] |= spec
        return made

    def start(self, manifest, worker="a"):
        """Returns its pod, its job and that job's token."""
        with self.cluster.only(worker):
            self.apply(manifest)
            pod = self.pod(name_of(manifest))
        (job := self.job(name_of(manifest))).do(BEGIN)
        return pod, job, job.token()

    def job(self, name):
        return self.cluster.job(f"{self.namespace}.{name}")

    def pods(self, name):
        return self.get("pods", f"--selector=app={name}")["items"]

    def pod(self, name, after=None, timeout=120):
        """Wait until a pod other than `after` runs, and no other does."""

        def found():
            pods = [it for it in self.pods(name) if "running" in status_of(it).get("state", {})]
            is_new = len(pods) == 1 and "deletionTimestamp" not in pods[0]["metadata"]
            return is_new and pods[0]["metadata"]["uid"] != (after and after["metadata"]["uid"]) and pods[0]

        return self.cluster.wait(found, f"a pod of {name}", timeout)

    def checkpoint(self, name, holds=lambda status: True, **fields):
        """Wait for the workload's Checkpoint whose status has those fields."""
        last = []

        def found():
            last[:] = (
                it
                for it in self.get("checkpoints")["items"]
                if name_of(it).startswith((f"{name}.", f"{name}-"))
            )
            fitting = (it for it in last if it.get("status") and fields.items() <= it["status"].items())
            return next((it for it in fitting if holds(it["status"])), None)

        try:
            return self.cluster.wait(found, f"a Checkpoint of {name} with {fields}", 90)
        except TimeoutError as error:
            raise TimeoutError(f"{json.dumps(last)}\n{error}") from None

    def ask(self, name, request):
        """Returns how the request has gone."""
        before = self.checkpoint(name, lambda it: it["job"].endswith("_worker"))
        self.kubectl("annotate", "checkpoint", name_of(before), f"tardis/request={request}")
        earlier = before["status"].get("request", {}).get("id")

        def is_answered(status):
            return status.get("request", {}).get("id") not in (None, earlier) and status["request"][
                "state"
            ] in (
                "Done",
                "Failed",
            )

        found = self.checkpoint(name, is_answered)
        self.cluster.wait(
            lambda: "annotations" not in self.get("checkpoint", name_of(found))["metadata"],
            "its annotation to go",
        )
        return found["status"]["request"]

    def events(self, reason):
        return [each["message"] for each in self.get("events", f"--field-selector=reason={reason}")["items"]]

    def logged(self, event):
        lines = (line for node in self.cluster.workers.values() for line in node.log(event=event))
        return [line for line in lines if line.get("pod_namespace") == self.namespace]

    def leave(self):
        self.cluster.kubectl("delete", "namespace", self.namespace, "--wait=false")
