"""What a last checkpoint would take is told, and a new node does not wait to read a known image."""

import json

from integration.memory.scene import start
from integration.scenes import STATE, checkpoint, events, metrics, patched
from integration.testbed.node import wait_for


def test_a_job_that_would_not_fit_its_stop_is_at_risk_and_its_timer_comes_sooner(a, name):
    a.node.configure(stop_timeout=20)
    job = start(a, name, {"TARDIS_CHECKPOINT_ON_STOP": 1})
    job.do("memory = os.urandom(64 << 20)")
    a.node.run("tardis", "checkpoint", "--leave-running", name)
    assert a.node.run("tardis", "check", name).stdout.startswith(f"default/{name} would survive")
    [rate] = a.node.path(f"{STATE}/rates").iterdir()
    assert json.loads(rate.read_text())["rate"] > 5 << 20

    rate.write_text(json.dumps({"version": 1, "rate": 1 << 20}))
    checked = a.node.run("tardis", "check", "--json", name, check=False)
    [said] = json.loads(checked.stdout)
    assert (checked.returncode, [each["kind"] for each in said["findings"]]) == (6, ["too_slow"])
    [listed] = (it for it in json.loads(a.node.run("tardis", "list", "--json").stdout) if it["name"] == name)
    served = metrics(a.node).split(f'tardis_last_checkpoint_seconds{{tardis_job="default/{name}"}} ')[1]
    for seconds in said["last_checkpoint_seconds"], listed["last_checkpoint_seconds"], served.split()[0]:
        assert 64 < float(seconds) < 80
    wait_for(lambda: f'tardis_job_at_risk{{tardis_job="default/{name}"}} 1' in metrics(a.node), "the metric")

    start(
        a, timed := f"{name}-timed", {"TARDIS_CHECKPOINT_ON_STOP": 1, "TARDIS_CHECKPOINT_INTERVAL": "10h"}
    ).do("memory = os.urandom(64 << 20)")
    [line] = wait_for(lambda: a.node.log(timed, "checkpoint.succeeded"), "an early timed checkpoint")
    assert line["trigger"] == "interval"
    a.remove(timed)


def test_a_restore_does_not_wait_for_the_digest_of_an_image_that_the_engine_knows(a, b, name):
    token = start(a, name).token()
    [record] = a.node.path(f"{STATE}/containers").glob(f"*{name}*/record.json")
    wait_for(lambda: json.loads(record.read_text())["image_id"], "the agent to ask the engine")
    checkpoint(a, name)
    with patched(b.node, "tardis.layer.image", "def identify(*_): __import__('time').sleep(1000)"):
        assert start(b, name).token() == token
    assert "image.unknown" not in events(b.node, name)
