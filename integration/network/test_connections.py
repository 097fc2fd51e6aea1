"""Listeners come back, connections within the container go on, and those to the outside are reset."""

import pytest

from integration.cycles import complaints, cycles, pid_of

SERVER = """
import select, socket
server = socket.create_server(('', 0), family=socket.AF_INET6, dualstack_ipv6=True)
port = server.getsockname()[1]
def accept():
    served = server.accept()[0]; served.settimeout(30)
    return served
def connect(host='127.0.0.1'):
    return socket.create_connection((host, port), 30), accept()
def read(end):
    try: return end.recv(1)
    except ConnectionResetError: return 'reset'
"""
CLIENT = """
import contextlib, socket, sys
ends = [socket.create_connection((sys.argv[1], int(sys.argv[2]))) for _ in range(int(sys.argv[3]))]
for end in ends: end.sendall(b'!')
for end in ends:
    with contextlib.suppress(ConnectionResetError):
        while data := end.recv(1): end.sendall(data)
"""
ECHO = "[client.send(b'>') and read(end) for client, end in [connect()]] == [b'>']"


@pytest.fixture(autouse=True)
def removed(containerd, name):
    yield
    containerd.remove(name)


def connect_from_outside(containerd, name, address=None, count=1):
    """From the node. By default over a new veth pair, and so to another address each time.

    The job's ends are `outside`, each with one unread byte. The client ends once they are all closed.
    """
    node, job = containerd.node, containerd.job(name)
    if not address:
        pid = pid_of(containerd, name)
        link, subnet = f"veth{pid}", f"10.{pid >> 8 & 255}.{pid & 255}"
        node.sh(f"""
            ip link add {link} type veth peer name eth0 netns {pid}
            ip address add {subnet}.1/24 dev {link}; ip link set {link} up
            nsenter -n -t {pid} sh -ec 'ip address add {subnet}.2/24 dev eth0; ip link set eth0 up'
        """)
        address = f"{subnet}.2"
    client = node.spawn("python3", "-c", CLIENT, address, job.ask("port"), count)
    job.do(f"outside = [accept() for _ in range({count})]")
    assert job.ask("{end.recv(1, socket.MSG_PEEK) for end in outside}") == {b"!"}
    return client


def test_a_client_outside_is_dropped_and_the_listener_takes_the_next(containerd, node, name):
    job = containerd.start_job(name)
    job.do(SERVER)
    connect_from_outside(containerd, name)
    for _ in cycles(containerd, name):
        assert job.ask("read(outside[0])") == "reset"
        assert job.ask(ECHO)
        connect_from_outside(containerd, name)
    assert complaints(node, name) == []


@pytest.mark.parametrize("network", ["own", "node"])
def test_loopback_connections_go_on_beside_one_that_is_dropped(containerd, node, name, network):
    flags, address = (["--net-host"], "127.0.0.1") if network == "node" else ([], None)
    job = containerd.start_job(name, flags=flags)
    job.do(SERVER)
    job.do("""
        pairs = [connect(), connect('::1')]
        for client, _ in pairs: client.sendall(b'12')
        udp = socket.socket(type=socket.SOCK_DGRAM); udp.bind(('127.0.0.1', 0))
    """)
    client = connect_from_outside(containerd, name, address)
    for number in cycles(containerd, name, flags=flags):
        assert job.ask("[read(served) for _, served in pairs]") == [b"%d" % number] * 2
        assert job.ask("[served.send(b'<') and read(client) for client, served in pairs]") == [b"<"] * 2
        assert job.ask("udp.sendto(b'u', udp.getsockname()) and udp.recv(1)") == b"u"
        assert job.ask("read(outside[0])") == "reset"
        assert client.wait(30) == 0, "the client is told"
        client = connect_from_outside(containerd, name, address)
    assert complaints(node, name) == []


def test_a_job_that_runs_on_keeps_all_its_connections(containerd, node, name):
    job = containerd.start_job(name)
    job.do(SERVER + "client, inside = connect()")
    connect_from_outside(containerd, name)
    node.run("tardis", "checkpoint", "--leave-running", name)
    assert job.ask("read(outside[0]), outside[0].send(b'?'), read(outside[0])") == (b"!", 1, b"?")
    assert job.ask("client.send(b'>') and read(inside)") == b">"


def test_many_clients_with_unread_data_do_not_cost_the_loopback_connections(containerd, node, name):
    job = containerd.start_job(name)
    job.do(SERVER + "client, inside = connect()")
    connect_from_outside(containerd, name, count=9)
    for _ in cycles(containerd, name, 1):
        assert job.ask("{read(end) for end in outside}") == {"reset"}
        assert job.ask("client.send(b'>') and read(inside)") == b">"
    assert complaints(node, name) == []


def test_connections_that_are_half_closed_or_not_accepted_yet(containerd, name):
    job = containerd.start_job(name)
    job.do(SERVER)
    job.do("""
        client, served = connect(); client.sendall(b'12'); client.shutdown(socket.SHUT_WR)
        gone, left = connect(); gone.sendall(b'12'); gone.close()
        waiting = socket.create_connection(('127.0.0.1', port), 30)
    """)
    for number in cycles(containerd, name):
        assert job.ask("read(served), read(left)") == (b"%d" % number,) * 2
        assert job.ask("served.send(b'<') and read(client)") == b"<"
        assert job.ask(ECHO)
    assert job.ask("read(served), read(left)") == (b"", b"")
    assert job.ask("read(waiting)") == "reset"


def test_an_ipv6_address_follows_the_job_also_on_a_node_without_iptables(containerd, node, name):
    job = containerd.start_job(name)
    node.sh(f"nsenter -n -t {pid_of(containerd, name)} ip address add fd00::7/64 dev lo nodad")
    job.do(SERVER.replace("('', 0)", "('fd00::7', 0)") + "client, served = connect('fd00::7')")
    hide = "cd /usr/sbin; mv ip6tables-restore{,.gone} || mv ip6tables-restore{.gone,}"
    for number in cycles(containerd, name):
        assert job.ask("client.send(b'>') and read(served), bool(connect('fd00::7'))") == (b">", True)
        assert len(node.log(name, "restore.not_translated")) == number - 1
        node.sh(hide)
