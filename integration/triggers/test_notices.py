"""A preemption notice, from a stand-in for each cloud's metadata service."""

import pytest

from integration.scenes import create
from integration.testbed.containerd import Containerd
from integration.testbed.metadata import Metadata
from integration.testbed.node import Node, wait_for

ENV = {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/shared"}


@pytest.fixture
def pair(tmp_path_factory):
    binds = {tmp_path_factory.mktemp("shared"): "/mnt/shared"}
    with Node("doomed", binds) as doomed, Node("next", binds) as successor:
        yield Containerd(doomed).start(), Containerd(successor).start()


def watching(node, cloud):
    service = Metadata(node, cloud).start()
    node.configure(cloud=cloud, metadata_url=service.url)
    return service


@pytest.mark.slow
def test_five_containers_move_on_and_one_that_cannot_is_named(pair):
    here, there = pair
    service, tokens = watching(here.node, "aws"), {}
    for id, megabytes in {"c": 60, "a": 0, "e": 120, "b": 30, "d": 90}.items():
        job = here.start_job(id, ENV)
        job.do(f"ballast = bytearray(b'x') * ({megabytes} << 20)")
        tokens[id] = job.token()
    stuck = here.start_job("stuck", ENV | {"TARDIS_BLOCK_UNSAVEABLE": "0"})
    stuck.do("import ctypes; ctypes.CDLL(None).syscall(425, 4, ctypes.create_string_buffer(120))")
    bystander = here.start_job("bystander", enable=False)
    service.expire_tokens()
    service.preempt()

    [done] = wait_for(lambda: here.node.log(event="notice.done"), "the checkpoints")
    assert (sorted(done["saved"]), done["failed"]) == ([f"default/{id}" for id in "abcde"], ["default/stuck"])
    planned = here.node.log(event="notice.plan")[0]["jobs"]
    assert [job for job in planned if "stuck" not in job] == [f"default/{id}" for id in "abcde"]
    assert "io_uring" in here.node.log("stuck", "notice.not_saved")[0]["message"]
    assert stuck.token() and bystander.token()

    here.remove("a")
    assert "preemption notice" in create(here, "a", ENV).stderr
    here.start_job("plain", enable=False)
    here.node.kill()
    assert {id: there.start_job(id, ENV).token() for id in tokens} == tokens


@pytest.mark.parametrize("cloud", ["google", pytest.param("azure", marks=pytest.mark.slow)])
def test_a_notice_after_errors(pair, cloud):
    here, there = pair
    service = watching(here.node, cloud)
    service.fail(503)
    token = here.start_job("job", ENV).token()
    wait_for(lambda: here.node.log(event="notice.poll_failed"), "the error")
    service.recover()
    service.preempt()
    here.wait_stopped("job")
    assert there.start_job("job", ENV).token() == token
