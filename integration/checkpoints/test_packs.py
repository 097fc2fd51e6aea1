"""Incremental, streamed and encrypted checkpoints, on real CRIU, between two nodes."""

import base64
import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from integration.scenes import STATE, checkpoint, create, events, patched, reasons
from integration.testbed.bundle import Bundle
from integration.testbed.containerd import Containerd
from integration.testbed.metadata import Metadata
from integration.testbed.node import Node, wait_for

ENV = {"TARDIS_NETWORKFS_HOST_PATH": "/mnt/shared"}
STORE = "/mnt/shared/checkpoint"
FILL = """
    import hashlib, mmap
    private, shared = bytearray(os.urandom(24 << 20)), mmap.mmap(-1, 8 << 20)
    shared[:] = os.urandom(8 << 20)
    Path('/large').write_bytes(os.urandom(8 << 20))
    def digest():
        with open('/large', 'rb') as file: large = hashlib.file_digest(file, 'sha1')
        return token, [each.hexdigest() for each in (hashlib.sha1(private), hashlib.sha1(shared), large)]
    def change():
        private[5 << 20] ^= 1; shared[4096] ^= 1
        with open('/large', 'r+b') as file, mmap.mmap(file.fileno(), 0) as mapped: mapped[1 << 20] ^= 1
"""


@pytest.fixture(scope="module")
def binds(tmp_path_factory):
    return {tmp_path_factory.mktemp("shared"): "/mnt/shared"}


@pytest.fixture(scope="module")
def pair(binds):
    with Node("a", binds) as a, Node("b", binds) as b:
        yield Containerd(a).start(), Containerd(b).start()


@pytest.fixture
def a(pair):
    yield pair[0]
    pair[0].node.configure()


@pytest.fixture
def b(pair):
    yield pair[1]
    pair[1].node.configure()


def start(engine, name, env=None):
    return engine.start_job(name, ENV | (env or {}), flags=["--hostname", f"on-{engine.node.name}"])


def save(engine, name):
    engine.node.run("tardis", "checkpoint", "--leave-running", name)
    return engine.node.log(name, "checkpoint.succeeded")[-1]


def items(engine, name):
    [job] = [
        each
        for each in json.loads(engine.node.run("tardis", "list", "--json").stdout)
        if each["name"] == name
    ]
    return {item["name"]: item["kind"] for item in job["items"]}


def give_key(engine, key):
    engine.node.write("/etc/tardis/key", f"{key}\n", 0o600)
    engine.node.configure(encryption_key_file="/etc/tardis/key")


def test_only_changes_are_stored_here_and_after_a_move(a, b, name):
    (job := start(a, name)).do(FILL)
    full = save(a, name)["written"]
    job.do("change()")
    before = job.ask("digest()")
    checkpoint(a, name)
    assert a.node.log(name, "checkpoint.succeeded")[-1]["written"] < full / 20 and full > 40 << 20
    job = start(b, name)
    assert job.ask("digest()") == before
    job.do("change(); private[0] ^= 1")
    assert save(b, name)["written"] < full / 10
    assert items(b, name) == {"gen-3": "current", "gen-2": "kept"}

    # The newest is damaged, so the job goes back to the one before.
    b.remove(name)
    b.node.sh(f"truncate -s -1 {STORE}/default/{name}/index-*")
    job = start(a, name, {"TARDIS_RESTORE": "required"})
    assert job.ask("digest()") == before
    assert reasons(a.node, name, "restore.trying_earlier") == ["damaged"]
    assert items(a, name) == {"gen-2": "current", "gen-3": "set-aside"}
    job.exit(0)
    a.wait_stopped(name)
    a.remove(name)
    assert items(a, name) == {"gen-3": "set-aside"} and not list(a.node.path(f"{STATE}/fetched").iterdir())


def test_an_encrypted_job_moves_only_to_a_node_with_its_key(a, b, name):
    key, secret = base64.b64encode(os.urandom(32)).decode(), f"secret{os.urandom(4).hex()}"
    env = {"PASSWORD": secret, "TARDIS_CHECKPOINT_INTERVAL": "1h"}
    give_key(a, key)
    (job := start(a, name, env)).do(f"Path('/{secret}').write_text(token)")
    token = job.token()
    save(a, name)
    job.do(f"Path('/{secret}').write_text('newer')")
    a.ctr("tasks", "kill", "--signal=KILL", name)
    a.restart_task(name)
    assert job.ask(f"token, Path('/{secret}').read_text()") == (token, token)
    checkpoint(a, name)

    [wound_back] = [each for each, kind in items(a, name).items() if kind == "saved-files"]
    everything = (
        f"find {STORE}/default/.jobs/{name} -type f -exec sh -c 'cat $0; zstd -dcq $0' {{}} ';' 2>/dev/null"
    )
    assert (
        a.node.sh(f"{everything} | grep -ac -e {token} -e {secret} -e job.py -e newer", check=False).stdout
        == "0\n"
    )
    newer = f"tardis export --plain --generation {wound_back} {name} - | tar -xO layer.tar.zst"
    assert a.node.sh(f"{newer} | tar --zstd -xO ./{secret}").stdout == "newer"

    assert "has no key" in create(b, name, ENV | env).stderr
    give_key(b, key)
    assert start(b, name, env).token() == token
    b.remove(name)


def test_a_plain_export_is_read_by_stock_runc_and_tar(a, name):
    bundle = Bundle(a.node, name, env={"TARDIS_ENABLE": "1"})
    bundle.detach()
    token = bundle.job.token()
    bundle.job.do("Path('/new').write_text('kept')")
    save(a, name)
    bundle.runc("delete", "--force", name)
    bundle.renew_layer()
    a.node.sh(f"""mkdir {bundle.path}/plain; cd {bundle.path}/plain; tardis export --plain {name} - | tar -x
        tar -C ../rootfs -xf layer.tar.zst""")
    with bundle.editing() as config:
        config.pop("annotations")
    bundle.runtime = "runc"
    bundle.detach("restore", "--detach", "--manage-cgroups-mode=ignore", f"--image-path={bundle.path}/plain")
    assert bundle.job.ask("token, Path('/new').read_text()") == (token, "kept")
    a.node.run("runc", "delete", "--force", name)


@pytest.mark.parametrize("runs_on", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_job_larger_than_its_nodes_disk_is_saved_and_a_killed_create_loses_no_fetch(a, b, name, runs_on):
    (job := start(a, name)).do(FILL)
    before, scratch = job.ask("digest()"), next(a.node.path(f"{STATE}/containers").glob(f"*{name}*")).name
    small = f"{STATE}/containers/{scratch}"
    a.node.sh(f"""cp -a {small} /run/copy; mount -t tmpfs -o size=6m small {small}
        cp -a /run/copy/. {small}; rm -r /run/copy""")
    a.node.run("tardis", "checkpoint", *["--leave-running"] * runs_on, name)
    a.node.run("umount", "--lazy", small)
    a.remove(name)

    slow = """
        def fetch(read, blobs, fetch=fetch, **_):
            import time
            # The last frames have CRIU's maps, which are read first.
            if read[0][0] < 30: open('/run/fetched', 'a').write(f'{read[0]}\\n')
            while os.path.exists('/run/hold') and 5 < read[0][0] < 30: time.sleep(0.05)
            return fetch(read, blobs)
    """
    b.node.configure(lazy_restore=False)
    b.node.sh("touch /run/hold; rm -f /run/fetched")
    with patched(b.node, "tardis.checkpoint.packs.unpacking", slow), ThreadPoolExecutor() as pool:
        creating = pool.submit(create, b, name, ENV)
        wait_for(
            lambda: any(" 0 1" in p.read_text() for p in b.node.path(STATE).glob("fetched/*/*/journal")),
            "some frames",
        )
        b.node.run("pkill", "-9", "--oldest", "-f", f"tardis-runc-python.* create .*{name}")
        assert creating.result().returncode
        b.node.run("rm", "/run/hold")
        assert start(b, name).ask("digest()") == before
    reads = b.node.path("/run/fetched").read_text().splitlines()
    assert len(reads) == len(set(reads)) > 10 and "restore.fetch_resumed" in events(b.node, name)
    b.remove(name)


def test_an_unknown_criu_dumps_to_files_and_is_still_incremental(a, b, name):
    (job := start(a, name)).do(FILL)
    full = save(a, name)["written"]
    job.do("change()")
    before = job.ask("digest()")
    with patched(a.node, "tardis.criu.page_server", "KNOWN_VERSIONS = ()\ndel serve"):
        checkpoint(a, name)
    assert "checkpoint.not_streamed" in events(a.node, name)
    assert a.node.log(name, "checkpoint.succeeded")[-1]["written"] < full / 20
    assert start(b, name).ask("digest()") == before
    b.remove(name)


def test_a_rebalance_recommendation_leaves_the_notice_little_to_save(b, binds, name):
    with Node("spot", binds) as node:
        service = Metadata(node, "aws").start()
        node.configure(cloud="aws", metadata_url=service.url)
        (job := start(Containerd(node).start(), name)).do(FILL)
        service.set(rebalance=True)
        [early] = wait_for(lambda: node.log(name, "checkpoint.succeeded"), "the early checkpoint")
        job.do("change()")
        before = job.ask("digest()")
        service.preempt()
        wait_for(lambda: node.log(event="notice.done"), "the notice")
        [_, last] = node.log(name, "checkpoint.succeeded")
    assert (early["trigger"], last["trigger"], last["written"] < early["written"] / 20) == (
        "rebalance",
        "notice",
        True,
    )
    assert start(b, name).ask("digest()") == before
    b.remove(name)
