"""Kubernetes objects that run the standard job, most of them cut from indexed-job.yaml."""

import yaml

from integration.testbed.cache import CHECKOUT
from integration.testbed.cluster import SCRATCH
from integration.testbed.job import COMMAND, CONTROL


def example() -> dict:
    return yaml.safe_load((CHECKOUT / "integration/testbed/indexed-job.yaml").read_text())


def container(handle: str, name: str = "worker", **variables: str | None) -> dict:
    """A container that hears `cluster.job(handle)`. A variable that is None is left out."""
    [found] = example()["spec"]["template"]["spec"]["containers"]
    kept = [each for each in found["env"] if each["name"] not in variables]
    return found | {
        "name": name,
        "command": [*COMMAND, f"{CONTROL}/{handle}"],
        "env": kept
        + [{"name": key, "value": value} for key, value in variables.items() if value is not None],
        "volumeMounts": [{"name": "control", "mountPath": CONTROL}],
    }


def job(name: str, workers: int = 1, **variables: str | None) -> dict:
    """Its workers hear `cluster.job("NAME.0")` and so on."""
    template = _template(name, [container(f"{name}.$(WORKER)", **variables)])
    spec = example()["spec"] | {"completions": workers, "parallelism": workers, "template": template}
    return example() | {"metadata": {"name": name}, "spec": spec}


def stateful_set(name: str, *containers: dict) -> dict:
    template = _template(name, list(containers) or [named_by_pod(name)], restartPolicy="Always")
    spec = {"selector": {"matchLabels": {"app": name}}, "template": template}
    return {"apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": {"name": name}, "spec": spec}


def pod(name: str, *containers: dict, **spec: object) -> dict:
    template = _template(name, list(containers) or [named_by_pod(name)], **spec)
    template["metadata"]["name"] = name
    return {"apiVersion": "v1", "kind": "Pod", **template}


def named_by_pod(handle: str, name: str = "worker", **variables: str | None) -> dict:
    """A container without the variables that only a Job needs."""
    return container(handle, name, **{"JOB_NAME": None, "WORKER": None, "TARDIS_JOB": None, **variables})


def _template(name: str, containers: list[dict], **spec: object) -> dict:
    control = {"name": "control", "hostPath": {"path": f"{SCRATCH}/control", "type": "DirectoryOrCreate"}}
    base = example()["spec"]["template"]["spec"]
    return {
        "metadata": {"labels": {"app": name}},
        "spec": base | {"containers": containers, "volumes": [control], **spec},
    }


def plain_job(name: str, workers: int = 1, env: dict | None = None, **spec: object) -> dict:
    """The chart's example, which has nothing of Tardis's but the runtime class and TARDIS_ENABLE."""
    manifest = yaml.safe_load((CHECKOUT / "deploy/helm/example-job.yaml").read_text())
    manifest["spec"] |= {"completions": workers, "parallelism": workers, **spec}
    [worker] = manifest["spec"]["template"]["spec"]["containers"]
    worker["env"] += [{"name": key, "value": value} for key, value in (env or {}).items()]
    return manifest | {"metadata": {"name": name}}
