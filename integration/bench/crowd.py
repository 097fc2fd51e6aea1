"""Twenty containers of one node are told to stop at once, with their store on the stand-in for NFS."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

from integration.bench import overhead
from integration.bench.stage import Stage
from integration.testbed.netfs import NetFs

COUNT, BALLAST_MIB = 20, 64
ENV = {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/net", "TARDIS_CHECKPOINT_ON_STOP": "1"}


@cache
def _mount(stage: Stage) -> NetFs:
    return NetFs(stage.node, "/var/tmp/export")


def stop_at_once(stage: Stage) -> dict:
    _mount(stage)
    engine, node, tokens = stage.containerd, stage.node, {}
    for id in (f"crowd-{number}" for number in range(COUNT)):
        job = engine.start_job(id, ENV)
        job.do(f"ballast = os.urandom({BALLAST_MIB} << 20)")
        tokens[id] = job.token()
    stage.settle()
    frozen = len(node.log(event="claim.frozen"))
    script = 'for id; do ctr tasks kill "$id" & done; wait'
    figures = overhead.with_peak_memory(
        stage,
        lambda: {"all stopped": stage.timed("sh", "-c", script, "sh", *tokens)},
        programs=r"bin/tardis|^tardis\.",
    )
    figures["frozen containers"] = len(node.log(event="claim.frozen")) - frozen

    def comes_back(id: str) -> bool:
        engine.remove(id)
        is_whole = engine.start_job(id, ENV).token() == tokens[id]
        engine.remove(id)
        return is_whole

    with ThreadPoolExecutor(2) as pool:
        figures["restored containers"] = sum(pool.map(comes_back, tokens))
    node.run("tardis", "rm", *tokens)
    return figures
