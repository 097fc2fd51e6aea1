"""A job that shares an emptyDir with an init container and a sidecar, on a real cluster."""

import pytest

from integration.kubernetes_scenes import PATIENCE, name_of, start, started
from integration.testbed import workloads
from integration.testbed.cluster import STORE

pytestmark = [PATIENCE, pytest.mark.slow]
# It has the job's log open from before the job starts, and copies each line to its own output.
SIDECAR = "cd /shared; hostname >token; touch log; exec tail -n +1 -f log"


def test_a_drain_keeps_the_jobs_log_and_inputs_and_the_new_sidecars_token():
    manifest, mount = workloads.job("shipped"), {"name": "shared", "mountPath": "/shared"}
    spec = manifest["spec"]["template"]["spec"]
    [worker] = spec["containers"] = [workloads.named_by_pod("shipped.0", TARDIS_JOB="shipped")]
    worker["volumeMounts"].append(mount)

    def helper(name, script):
        return {
            "name": name,
            "image": worker["image"],
            "command": ["sh", "-c", script],
            "volumeMounts": [mount],
        }

    probe = {"exec": {"command": ["test", "-e", "/shared/log"]}, "periodSeconds": 1, "failureThreshold": 60}
    sidecar = helper("sidecar", f"trap exit TERM; ({SIDECAR}) & wait")
    sidecar |= {"restartPolicy": "Always", "startupProbe": probe}
    del manifest["spec"]["completionMode"]  # so that each pod has another host name
    spec["initContainers"] = [sidecar, helper("inputs", "cd /shared; hostname | tee input >consumed")]
    spec["volumes"].append({"name": "shared", "emptyDir": {}})
    with started() as cluster:
        cluster.install_chart(settings={"allowed_host_paths": [STORE]})
        [old] = start(cluster, manifest)
        token = (job := cluster.job("shipped.0")).token()
        job.do("""
            os.chdir('/shared'); os.remove('consumed')
            for number in range(347):
                with open('log', 'a') as log: print(number, file=log)
        """)

        cluster.drain("a", "--delete-emptydir-data")

        [new] = cluster.running("shipped", "b")
        assert job.token() == token
        job.do("with open('log', 'a') as log: print(347, file=log)")
        lines = "".join(f"{number}\n" for number in range(348))
        assert job.ask("{name: Path(name).read_text() for name in os.listdir()}") == {
            "log": lines,
            "input": f"{name_of(old)}\n",
            "token": f"{name_of(new)}\n",
        }
        shipped = "logs", name_of(new), "--container=sidecar"
        cluster.wait(lambda: cluster.kubectl(*shipped).stdout == lines, "the sidecar to ship the whole log")
