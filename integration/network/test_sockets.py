"""A socket comes back as it was or with an error, and never with an end of file that nobody sent."""

from pathlib import Path

import pytest

from integration.moves import HOLDINGS, Mover, serve_sockets
from integration.testbed.node import wait_for
from tardis.checkpoint import manifest

SOCKETS = HOLDINGS + Path(__file__).with_name("socket_holdings.py").read_text()
ON_STOP = {"TARDIS_CHECKPOINT_ON_STOP": "1"}
WHOLE = """
    stream_from_outside unix_stream_with_unread_data unix_stream_that_has_ended resets_not_yet_heard_of
    backed_up_both_ways finished_sending server_finished_sending server_finished_and_delivered binds_later
    multicast_member multicast_member_6 unread_datagrams options
"""
# Port 7100 neither sends nor closes. Port 7101 sends rows slowly, and ends them by closing.
SERVERS = """
import http.server, os, socket, sys, threading, time
class Rows(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200); self.end_headers()
        for _ in range(int(self.path[1:])): self.wfile.write(b'row\\n'); time.sleep(0.02)
threading.Thread(target=http.server.ThreadingHTTPServer(('', 7101), Rows).serve_forever).start()
silent, greeter, kept = socket.create_server(('', 7100)), socket.socket(socket.AF_UNIX), []
os.umask(0); greeter.bind(sys.argv[1]); greeter.listen()
while True: kept.append(greeter.accept()[0]); kept[-1].send(b'hello')
"""
DOWNLOADS = """
import urllib.request
counts = []
def download(rows, pause):
    while True:
        try: counts.append(sum(1 for _ in urllib.request.urlopen(f'http://{gateway()}:7101/{rows}')))
        except OSError as error: counts.append(type(error).__name__)
        time.sleep(pause)
"""

pytestmark = pytest.mark.usefixtures("no_container_is_left")


@pytest.fixture(autouse=True)
def servers(node, name):
    node.run("mkdir", "-p", control := f"/var/tmp/control/{name}")
    serving = node.spawn("python3", "-c", SERVERS, f"{control}/greeter")
    wait_for(node.path(f"{control}/greeter").exists, "the node's servers")
    yield
    serving.stop()


def start(docker, name, env=ON_STOP):
    it = Mover(docker, name, env)
    it.job.do(SOCKETS)
    return it


def test_all_that_sockets_hold_comes_back_twice(docker, node, name):
    it = start(docker, name)
    it.job.do(f"hold(*{WHOLE.split()})")
    first = it.address
    for _ in range(2):
        it.stop()
        it.restore()
        assert it.job.ask("broken()") == {}
    assert it.complaints() == []

    # The neighbour that has the job's first address can be reached there, and can reach the job.
    [pid] = [
        each.attrs["State"]["Pid"]
        for each in docker.client.containers.list()
        if each.attrs["NetworkSettings"]["Networks"]["bridge"]["IPAddress"] == first
    ]
    it.job.do("listener = socket.create_server(('', 7200)); listener.settimeout(20)")
    script = f"""import socket
server = socket.create_server(('', 5432)); socket.create_connection(('{it.address}', 7200)).send(b'in')
server.accept()[0].send(b'out')"""
    node.spawn("nsenter", "-n", "-t", pid, "python3", "-c", script)
    assert it.job.ask("listener.accept()[0].recv(9)") == b"in"
    assert it.job.ask(f"socket.create_connection(('{first}', 5432), 20).recv(9)") == b"out"


def test_a_download_that_is_cut_fails_and_so_does_a_unix_stream_of_an_older_checkpoint(docker, node, name):
    serve_sockets(node, f"/var/tmp/control/{name}")
    it = start(docker, name)
    it.job.do(DOWNLOADS + "hold('outside_stream')")
    it.job.do("threading.Thread(target=download, args=(100_000, 999)).start()")
    wait_for(lambda: ":7101" in node.run("ss", "-tn").stdout, "the download")
    it.stop()
    forget(node, name, "unix-sockets.json")
    it.restore()
    assert wait_for(lambda: it.job.ask("counts"), "the download to end") == ["ConnectionResetError"]
    assert it.job.ask("broken()") == {}


def forget(node, name, file):
    """Make the job's checkpoint one that never had that file."""
    [path] = node.path("/var/lib/tardis").glob(f"**/{name}/**/gen-1/manifest.json")
    found = manifest.decode(path.read_bytes())
    del found.files[file]
    path.write_bytes(manifest.encode(found))
    [stored] = path.parent.glob(f"{file}*")
    stored.unlink()


def test_a_timed_checkpoint_falls_between_two_downloads(docker, node, name):
    it = start(docker, name, {"TARDIS_CHECKPOINT_INTERVAL": "6s"})
    it.job.do(DOWNLOADS + "threading.Thread(target=download, args=(70, 0.5)).start()")
    before = len(it.log("checkpoint.succeeded"))
    wait_for(lambda: len(it.log("checkpoint.succeeded")) > before, "a timed checkpoint")
    it.kill()
    it.restore()
    done = len(it.job.ask("counts"))
    wait_for(lambda: len(it.job.ask("counts")) > done, "one more download")
    assert set(it.job.ask("counts")) == {70}


def test_a_connection_that_opens_just_before_the_freeze_is_kept(docker, node, name, configure):
    """CRIU has been told to close all connections by the time that it is started."""
    it = start(docker, name)
    it.job.do("hold('stream_from_outside')")
    it.job.do("""
        def connect_when_told():
            global pair
            while not os.path.exists('/control/now'): time.sleep(0.01)
            pair = _pair(); pair[0].send(b'x'); Path('/control/done').touch()
        threading.Thread(target=connect_when_told).start()
    """)
    wait = f"cd /var/tmp/control/{name}; touch now; until [ -e done ]; do sleep 0.01; done"
    node.write("/usr/local/bin/late-criu", f'#!/bin/sh\n[ "$1" != swrk ] || ({wait})\nexec criu.real "$@"\n')
    node.sh("chmod +x /usr/local/bin/late-criu; ln -sf $(command -v criu) /usr/local/bin/criu.real")
    configure(criu="/usr/local/bin/late-criu")
    it.stop()
    assert [line["reason"] for line in it.log("checkpoint.retrying")] == ["connection_busy"]
    it.restore()
    assert it.job.ask("pair[1].recv(1), broken()") == (b"x", {})


def test_what_would_be_lost_without_a_word_refuses_the_checkpoint_while_it_lasts(docker, node, name):
    it = start(docker, name)
    for holding, words in ("named_unix_datagram", "who sent it"), ("message_not_accepted_yet", "to accept"):
        it.job.do(f"hold('{holding}')")
        done = node.run("tardis", "checkpoint", name, check=False)
        assert done.returncode and words in done.stderr
        assert it.job.ask("broken()") == {}
        it.job.do(f"release('{holding}')")
    it.save()
