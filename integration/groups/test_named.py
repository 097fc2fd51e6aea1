"""Containers that TARDIS_GROUP joins, under Docker."""

import json
import time

import pytest

from integration.groups.members import Group
from integration.testbed.node import wait_for

pytestmark = pytest.mark.usefixtures("no_container_is_left")


def test_the_others_wait_for_a_member_that_moves_and_all_keep_their_connections(docker, name):
    group = Group(docker, name, 3)
    first, hostname = group.ring.addresses[0], group.jobs[0].ask("socket.gethostname()")
    group.jobs[1].do("impatient(ring['in']); impatient(ring['out'])")
    for turn in range(2):
        before = group.ring.counts()
        group.stop(0)
        with pytest.raises(TimeoutError):
            group.jobs[1].token(12 if turn else 1)
        assert "waits, frozen" in group.tardis("list").stderr
        group.neighbour()
        group.start(0)
        assert all(now >= then for now, then in zip(group.ring.check(), before, strict=True))
        assert group.address(0) != first
        assert (
            group.reaches(1, 0, first)
            and group.reaches(2, 0, hostname)
            and group.reaches(1, 0, group.address(0))
        )
        assert group.reaches(0, 2, group.ring.addresses[2])
    group.jobs[0].do(f"later = socket.create_server(({first!r}, 0))")
    assert group.reaches(2, 0, first, "later")
    timeout = "ring['in'].getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT)"
    assert wait_for(lambda: group.jobs[1].ask(timeout), "its timeout") == 10_000
    assert not group.log(1, "restore.succeeded") and group.complaints() == []


def test_the_connections_of_a_restored_member_outlast_its_wait(docker, name):
    group = Group(docker, name)
    group.jobs[0].do("impatient(ring['in']); impatient(ring['out'])")
    group.stop(0, 1)
    group.start(0)
    with pytest.raises(TimeoutError):
        group.jobs[0].token(14)
    group.start(1)
    group.ring.check(30)
    assert group.jobs[0].ask("ring['out'].getsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE)") == 2
    wait_for(lambda: group.jobs[0].ask("ring['out'].getsockopt(1, socket.SO_KEEPALIVE)"), "its keepalive")
    assert group.complaints() == []


def test_a_member_that_was_thawed_behind_tardiss_back_is_restored_too(docker, name):
    group = Group(docker, name)
    group.stop(0)
    wait_for(lambda: group.log(1, "group.waiting"), "it to wait")
    docker.node.run("runc", "--root=/run/docker/runtime-runc/moby", "resume", group.containers[1].id)
    group.jobs[1].do("has_run_on = True")
    group.start(0)
    group.remove(1)
    group.start(1)
    group.ring.check()
    assert not group.jobs[1].ask("'has_run_on' in globals()")


def test_members_that_swap_their_addresses_with_full_and_half_closed_connections(docker, name):
    group = Group(docker, name)
    (one, other), (first, second) = group.jobs, group.ring.addresses
    one.do(f"half, full, done = (socket.create_connection(({second!r}, 7000)) for _ in range(3))")
    other.do("half, full, done = (server.accept()[0] for _ in range(3))")
    one.do("""
        half.sendall(b'last'); half.shutdown(socket.SHUT_WR); done.sendall(b'bye'); done.close()
        data = os.urandom(20 << 20)
        threading.Thread(target=full.sendall, args=(data,)).start()
    """)
    for order, addresses in ((1, 0), [second, first]), ((0, 1), [first, second]):
        group.stop(0, 1)
        group.start(*order)
        group.ring.check()
        assert [group.address(0), group.address(1)] == addresses
        assert group.reaches(0, 1, second) and group.reaches(1, 0, first)
    assert other.ask("[each.recv(9, socket.MSG_WAITALL) for each in (half, done)]") == [b"last", b"bye"]
    other.do("half.sendall(b'answer')")
    assert one.ask("half.recv(9)") == b"answer"
    digest = "hashlib.sha256({}).hexdigest()".format
    assert other.ask(digest("full.makefile('rb').read(20 << 20)")) == one.ask(digest("data"))
    assert group.complaints() == []


def test_a_successor_at_the_same_address_is_not_looked_for_where_the_last_container_was(docker, name):
    group = Group(docker, name)
    group.stop(0)
    group.containers[1].reload()
    pid, address = group.containers[1].attrs["State"]["Pid"], group.ring.addresses[0]
    docker.node.sh(f"nsenter -n -t {pid} ip neighbour replace {address} lladdr 02:00:00:00:00:09 dev eth0")
    group.start(0)
    assert group.address(0) == address
    group.ring.check()


def test_after_a_crash_all_go_back_with_their_own_writes_undone(docker, name):
    group = Group(docker, name, TARDIS_WORKDIR_CONTAINER_PATH="/work")
    for job in group.jobs:
        job.do("Path('/work/early').touch(); phase = 'early'")
    group.save()
    group.ring.check()
    for job in group.jobs:
        job.do("Path('/work/late').touch(); phase = 'late'")

    group.kill(0)
    group.remove(1)
    group.neighbour()
    group.start(1, 0)

    group.ring.check()
    assert [job.ask("phase, os.listdir('/work')") for job in group.jobs] == [("early", ["early"])] * 2
    assert f"{group.names[0]} has ended" in group.log(1, "group.restarting")[0]["message"]


def test_one_timer_saves_all_and_dockers_restart_policy_brings_all_back(docker, name, monkeypatch):
    monkeypatch.setattr(Group, "options", {"restart_policy": {"Name": "on-failure"}})
    group = Group(docker, name, TARDIS_CHECKPOINT_INTERVAL="12s")
    wait_for(lambda: all(group.log(each, "checkpoint.succeeded") for each in (0, 1)), "the timer")
    first, second = (group.log(each, "checkpoint.succeeded")[0] for each in (0, 1))
    assert (first["checkpoint"], first["trigger"]) == (second["checkpoint"], second["trigger"])
    group.containers[0].reload()

    docker.node.run("kill", "-9", group.containers[0].attrs["State"]["Pid"])

    wait_for(lambda: all(group.log(each, "group.resumed") for each in (0, 1)), "both to be restored")
    group.ring.check()


def test_more_members_than_slots_leave_one_node_at_once(docker, name):
    group = Group(docker, name, 4)
    group.tardis("checkpoint", *group.names)
    group.remove(0, 1, 2, 3)
    group.start(3, 1, 0, 2)
    group.ring.check()
    assert group.complaints() == []


def test_a_group_that_cannot_be_restored_whole_starts_afresh_whole_and_is_recovered_whole(docker, name):
    group = Group(docker, name)
    group.stop(0)

    group.start(0, CHANGED="1")

    group.remove(1)
    assert "for its group's sake" in group.tardis("why", group.names[1]).stdout
    group.start(1)
    assert {job.token() for job in group.jobs}.isdisjoint(group.ring.tokens)
    assert [group.log(each, "restore.failed")[0]["reason"] for each in (0, 1)] == ["mismatch", "group_broken"]
    group.kill(0)
    assert "Stop all members" in group.tardis("recover", group.names[0], check=False).stderr
    group.kill(1)
    group.tardis("recover", group.names[0])
    group.start(1, 0)
    group.ring.check()


def test_a_member_that_cannot_be_saved_lets_all_run_on_and_the_last_checkpoint_stays(docker, name):
    group = Group(docker, name)
    group.save()
    group.jobs[1].do("fd = os.open(f'/proc/self/task/{threading.enumerate()[1].native_id}/stat', 0)")

    said = group.save(check=False).stderr

    assert group.names[1] in said and "/stat" in said
    group.ring.check()
    group.kill(1)
    group.remove(0)
    group.start(0, 1)
    group.ring.check()
    assert group.jobs[1].ask("'fd' in globals()") is False


def test_a_connection_that_is_not_accepted_is_never_dropped(docker, name):
    group = Group(docker, name)
    group.jobs[0].do(f"early = socket.create_connection(({group.ring.addresses[1]!r}, 7000))")
    assert "not accepted" in group.save(check=False).stderr
    group.ring.check()
    group.jobs[1].do("early = server.accept()[0]")
    group.save()


def test_a_member_that_never_comes_is_waited_for_by_the_policy(docker, name, configure):
    configure(group_wait="4s")
    group = Group(docker, name, TARDIS_RESTORE="patient")
    group.stop(0)
    for _ in range(3):
        group.remove(1)
        group.start(1)
    assert group.jobs[1].token() != group.ring.tokens[1]
    assert len(group.log(1, "restore.succeeded")) == 2
    assert f"{group.names[0]} did not come within 4s" in group.log(1, "group.restarting")[0]["message"]
    assert "left-behind" in group.tardis("list").stdout


def test_one_that_only_names_the_group_gets_no_memory_and_no_traffic(docker, name):
    group = Group(docker, name)
    group.stop(0)
    container, stranger = docker.start_job(f"{name}-x", {"TARDIS_GROUP": name, "TARDIS_JOB": f"{name}-x"})
    stranger.do("import select, socket; server = socket.create_server(('', 7000))")
    container.reload()
    assert container.attrs["NetworkSettings"]["Networks"]["bridge"]["IPAddress"] == group.ring.addresses[0]
    group.start(0)
    group.ring.check()
    wait_for(lambda: f"{name}-x" in json.dumps(docker.node.log(event="group.joined")), "it to join")
    time.sleep(2)

    assert group.reaches(1, 0, group.ring.addresses[0])
    assert stranger.token() not in group.ring.tokens and not stranger.ask(
        "select.select([server], [], [], 0)[0]"
    )


def test_when_a_member_finishes_the_rest_are_saved_anew_and_the_last_leaves_nothing(docker, name):
    group = Group(docker, name, TARDIS_CHECKPOINT_INTERVAL="1h")
    group.save()
    group.jobs[0].exit(0)
    wait_for(lambda: len(group.log(1, "checkpoint.succeeded")) == 2, "a checkpoint of the rest")
    group.kill(1)
    group.start(1)
    assert group.jobs[1].token() == group.ring.tokens[1]
    board = docker.node.path(f"/var/lib/tardis/checkpoint/moby/.groups/{name}")
    assert board.exists()
    group.jobs[1].exit(0)
    wait_for(lambda: not board.exists(), "the group's state to go")


def test_the_commands_know_groups(docker, name):
    group = Group(docker, name)
    docker.node.spawn(
        "python3", "-c", "import socket, time; s = socket.create_server(('', 5432)); time.sleep(60)"
    )
    wait_for(
        lambda: group.jobs[0].ask("not (db := socket.socket()).connect_ex(('172.17.0.1', 5432))"), "the peer"
    )
    [checked] = json.loads(group.tardis("check", "--json", group.names[0]).stdout)
    assert [each["subject"] for each in checked["findings"]] == ["172.17.0.1:5432"]
    group.stop(0)
    listed = json.loads(group.tardis("list", "--json").stdout)
    assert {each["job"] for each in listed if each["group"] == name} == {f"moby/{it}" for it in group.names}
    shown = json.loads(group.tardis("inspect", "--json", group.names[0]).stdout)["checkpoint"]
    assert sorted(shown["members"]) == [f"moby/{each}" for each in group.names]
    wait_for(lambda: "waits for its group" in group.tardis("why", group.names[1]).stdout, "why to tell")
    time.sleep(1)
    assert group.names[0] not in group.tardis("gc", "--max-age=1s", "--dry-run").stdout
    group.stop(1)

    for each in group.names:
        assert "export the other members" in group.tardis("export", each, f"/var/tmp/{each}").stderr
    group.tardis("gc", "--max-age=1s")
    group.tardis("rm", *group.names, check=False)
    group.tardis("gc")
    assert not docker.node.path(f"/var/lib/tardis/checkpoint/moby/.groups/{name}").exists()
    files = [f"/var/tmp/{each}" for each in group.names]
    assert "without --as" in group.tardis("import", files[0], "--as", "other", check=False).stderr
    assert group.names[1] in group.tardis("import", files[0]).stderr
    group.tardis("import", files[1])
    group.start(1, 0)
    group.ring.check()
    with pytest.raises(Exception, match="ConnectionResetError"):
        group.jobs[0].ask("db.recv(1)")
