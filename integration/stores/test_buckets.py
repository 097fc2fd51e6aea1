"""Jobs on two nodes that share nothing but a bucket."""

import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from integration.scenes import checkpoint, create, events, reasons
from integration.testbed import bucket as buckets
from integration.testbed.containerd import Containerd
from integration.testbed.node import Node, wait_for

STORE = f"{buckets.URL}/fleet"
WORK = {"TARDIS_WORKDIR_CONTAINER_PATH": "/work"}


class Member(Containerd):
    def __init__(self, node):
        super().__init__(node)
        self.proxy = buckets.Proxy(node)
        self.configure()
        self.start()

    def configure(self, **more):
        self.node.configure(**self.proxy.settings, store_url=STORE, **more)

    def begin(self, name, env=None):
        return self.start_job(name, env, flags=["--hostname", f"on-{self.node.name}"])

    def work_directories(self, name):
        return list(self.node.path("/var/lib/tardis/work").glob(f".buckets/*/default/{name}"))


@pytest.fixture(scope="module")
def pair(bucket):
    with Node("a", bucket.binds) as a, Node("b", bucket.binds) as b:
        yield Member(a), Member(b)
        assert not any(
            secret in node.log_text() for node in (a, b) for secret in (buckets.KEY, buckets.SECRET)
        )


@pytest.fixture
def a(pair):
    yield pair[0]
    pair[0].configure()


@pytest.fixture
def b(pair):
    yield pair[1]
    pair[1].configure()


def laptop(member, *words, **options):
    """As a user who is not root, with only the key, and with the bucket's variables in the environment."""
    member.node.sh(f"install -d -o 1000 /tmp/laptop; install -m600 -o 1000 {buckets.KEY_FILE} /tmp/laptop")
    member.node.write("/tmp/laptop/config.toml", 'encryption_key_file = "/tmp/laptop/keys"')
    env = buckets.variables() | {"TARDIS_CONFIG": "/tmp/laptop/config.toml", "TMPDIR": "/tmp/laptop"}
    user = "setpriv", "--reuid=1000", "--regid=1000", "--clear-groups", "env", "--chdir=/tmp/laptop"
    return member.node.run(*user, "tardis", *words, "--store", STORE, env=env, **options)


def test_a_job_moves_there_and_back_and_its_results_outlive_both(bucket, a, b, name):
    job = a.begin(name, WORK)
    token = job.token()
    job.do("results = open('results', 'w', buffering=1)")
    job.do("os.makedirs('deep/er'); os.symlink('../results', 'deep/link')")
    assert not job.ask("[name for name in os.environ if 'AWS' in name]")
    for number, (here, there) in enumerate([(a, b), (b, a)]):
        job.do(f"print({number}, file=results); Path('/layer-{number}').write_text(token)")
        checkpoint(here, name)
        assert here.work_directories(name) == []
        job = there.begin(name, WORK)
        assert job.ask(f"token, Path('/layer-{number}').read_text()") == (token, token)
    job.do("print(token, file=results); os.chmod('results', 0o4777)")
    job.exit(0)
    a.wait_stopped(name)
    a.remove(name)
    wait_for(lambda: "container.retired" in events(a.node, name)[-2:], "the results to be stored")
    [listed] = [each for each in json.loads(laptop(b, "list", "--json").stdout) if each["name"] == name]
    assert [each["kind"] for each in listed["items"]] == ["results"] and a.work_directories(name) == []

    laptop(b, "results", name, name)
    fetched = b.node.path(f"/tmp/laptop/{name}")
    assert (fetched / "deep/link").read_text() == f"0\n1\n{token}\n"
    assert (sorted(os.listdir(fetched)), (fetched / "results").stat().st_mode) == (
        ["deep", "results"],
        0o100755,
    )
    assert laptop(b, "results", name, name, check=False).returncode == 8
    laptop(b, "rm", name, "--only", listed["items"][0]["name"])
    assert bucket.keys(f"fleet/_data/default/{name}") == []


def test_results_that_cannot_be_stored_keep_the_claim_and_the_checkpoint(bucket, a, name):
    a.configure(store_timeout=3)
    job = a.begin(name, WORK)
    a.node.run("tardis", "checkpoint", "--leave-running", name)
    job.do("Path('result').write_text('42')")
    with a.proxy.fault("status", "PUT .*results-", status=500, code="InternalError"):
        job.exit(0)
        a.wait_stopped(name)
        a.remove(name)
        wait_for(lambda: a.node.log(name, "results.failed"), "the upload to fail")
        assert json.loads(a.node.run("tardis", "inspect", name, "--json").stdout)["restorable"]
    wait_for(lambda: a.node.log(name, "results.stored"), "the agent to try again")
    a.node.run("tardis", "results", name, f"/tmp/{name}")
    assert a.node.path(f"/tmp/{name}/result").read_text() == "42"


def test_requests_stay_within_what_the_manual_says(a, b, name):
    def count(member, step):
        sent = len(member.proxy.requests())
        step()
        wait_for(
            lambda: member.node.run("pgrep", "-f", "run_task", check=False).returncode, "the cleaning up"
        )
        lines = [each for each in member.proxy.requests()[sent:] if "/pack-" not in each]
        reads = sum(each.startswith(("GET", "HEAD")) and "list-type" not in each for each in lines)
        return len(lines) - reads, reads

    for member in a, b:
        member.configure(claim_lease=600)
    a.begin(name)
    for _ in range(3):
        writes, reads = count(a, lambda: a.node.run("tardis", "checkpoint", "--leave-running", name))
    assert 0 < writes <= 16 and reads <= 20
    checkpoint(a, name)
    writes, reads = count(b, lambda: b.begin(name))
    assert 0 < writes <= 10 and reads <= 15
    b.remove(name)


def test_the_command_does_everything_from_a_laptop(a, b, name):
    token = a.begin(name).token()
    checkpoint(a, name)
    assert "let one of a race win" in laptop(b, "doctor").stdout
    for words in (
        ["verify", name],
        ["inspect", name],
        ["export", name, f"{name}.tar"],
        ["export", "--plain", name, f"{name}.plain"],
        ["rm", name],
        ["import", "--encrypt", f"{name}.plain"],
        ["import", "--set-aside", f"{name}.tar"],
        ["recover", name],
        ["gc", "--max-age=1d"],
    ):
        laptop(b, *words)
    assert b.begin(name).token() == token
    assert laptop(b, "rm", name, check=False).returncode == 5
    b.remove(name)


@pytest.mark.parametrize("races", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_each_race_of_two_creates_ends_with_one_running(a, b, name, races):
    for member in a, b:
        member.configure(claim_lease=12, claim_wait=1)
    token = a.begin(name).token()
    checkpoint(a, name)
    for _ in range(races):
        with ThreadPoolExecutor() as pool:
            made = dict(zip((a, b), pool.map(lambda member: create(member, name), (a, b)), strict=True))
        [winner] = [member for member, done in made.items() if not done.returncode]
        assert winner.job(name).token() == token
        assert any("is held by" in done.stderr for done in made.values())
        checkpoint(winner, name)


def test_a_node_that_is_cut_off_freezes_its_job_and_is_fenced(a, b, name):
    a.configure(claim_lease=5)
    token = a.begin(name).token()
    a.node.run("tardis", "checkpoint", "--leave-running", name)
    with a.proxy.fault("hold"):
        assert b.begin(name).token() == token
        [frozen], [expired] = a.node.log(name, "claim.frozen"), b.node.log(name, "claim.expired")
        assert frozen["time"] < expired["time"]
    wait_for(lambda: a.node.log(name, "claim.lost"), "the late container to be killed")
    a.wait_stopped(name)
    a.remove(name)
    checkpoint(b, name)
    assert a.begin(name).token() == token
    a.remove(name)


def test_a_last_checkpoint_outlasts_expired_credentials(a, b, name):
    token = a.begin(name, {"TARDIS_CHECKPOINT_ON_STOP": "1"}).token()
    a.node.write(buckets.ENV_FILE, buckets.env_file(AWS_SECRET_ACCESS_KEY="expired"), 0o600)
    stopping = a.node.spawn("ctr", "tasks", "kill", name)
    wait_for(lambda: "bucket_denied" in reasons(a.node, name, "checkpoint.retrying"), "a refusal")
    a.node.write(buckets.ENV_FILE, buckets.env_file(), 0o600)
    assert stopping.wait() == 0
    assert b.begin(name).token() == token
    for member in a, b:
        member.remove(name)


def test_a_container_names_only_what_the_node_allows(bucket, a, name):
    a.configure(allowed_store_urls=[f"{buckets.URL}/teams"])
    for env, said in (
        ({"TARDIS_STORE_URL": f"{buckets.URL}/teams-b"}, "not in allowed_store_urls"),
        ({"TARDIS_STORE_URL": f"{buckets.URL}/teams/../fleet"}, "expected s3://"),
        ({"TARDIS_STORE_URL": "s3://key:hunter2@jobs/teams"}, "s3://...jobs/teams"),
        ({"TARDIS_STORE_URL": STORE, "TARDIS_CHECKPOINT_HOST_PATH": "/srv"}, "each name a store"),
    ):
        assert said in create(a, name, env).stderr
    assert "hunter2" not in a.node.log_text()
    a.begin(name, {"TARDIS_STORE_URL": f"{buckets.URL}/teams/red", "AWS_ENDPOINT_URL": "http://127.0.0.1:1"})
    checkpoint(a, name)
    assert f"red/_heads/default/{name}" in bucket.keys("teams")
    sent = len(a.proxy.requests())
    a.begin(name, {"TARDIS_CHECKPOINT_HOST_PATH": "/srv/local"})
    checkpoint(a, name)
    assert a.node.path(f"/srv/local/default/{name}").exists()
    assert not any(name in each for each in a.proxy.requests()[sent:] if each.startswith("PUT"))


def test_a_bucket_that_cannot_be_trusted_or_reached_fails_the_create(a, name):
    a.configure(store_timeout=2)
    with a.proxy.fault("unconditional"):
        assert "conditional writes" in create(a, name).stderr
    with a.proxy.fault("stall"):
        assert "did not answer" in create(a, name).stderr
    assert "job.fresh_start" not in events(a.node, name)


def test_a_bucket_needs_a_key_and_what_was_stored_without_one_is_not_lost(bucket, a, b, name):
    clear = {"store_env_file": buckets.ENV_FILE, "store_url": f"{buckets.URL}/{name}"}
    keyed, waiting = clear | a.proxy.settings, f"{name}-waits"
    a.node.configure(**clear)
    assert "needs a key: make one with `(umask 077; openssl" in create(a, name).stderr
    assert bucket.keys(name) == []
    a.node.configure(**clear, allow_unencrypted=True)
    jobs = {each: a.begin(each, WORK) for each in (name, waiting)}
    tokens = {each: job.token() for each, job in jobs.items()}
    for job in jobs.values():
        job.do("Path('result').write_text(token)")
    checkpoint(a, waiting)
    # The upgrade finds a job running, and no key.
    a.node.configure(**clear)
    a.node.run("tardis", "checkpoint", "--leave-running", name)
    for member in a, b:
        member.node.configure(**keyed)
    assert "tardis encrypt" in create(b, waiting, WORK).stderr
    assert (
        b.node.run("tardis", "encrypt", "--all", "--store", clear["store_url"], check=False).returncode == 5
    )
    a.node.run("tardis", "encrypt", "--all", "--store", clear["store_url"])
    checkpoint(a, name)
    for each, token in tokens.items():
        assert b.begin(each, WORK).ask("token, Path('result').read_text()") == (token, token)
        b.remove(each)


def test_a_gateways_404s_and_a_slip_in_the_variables_end_no_job(a, name):
    a.configure(claim_lease=5)
    job = a.begin(name)
    token, sent = job.token(), len(a.proxy.requests())
    a.node.write(buckets.ENV_FILE, buckets.env_file(AWS_REGOIN="x"), 0o600)
    wait_for(lambda: "AWS_REGOIN" in str(a.node.log(event="settings.invalid")), "the slip to be logged")
    a.node.run("tardis", "checkpoint", "--leave-running", name)
    a.node.write(buckets.ENV_FILE, buckets.env_file(), 0o600)
    assert not a.node.log(name, "claim.frozen") and len(a.proxy.requests()) > sent
    with a.proxy.fault(**buckets.BARE_404):
        wait_for(lambda: a.node.log(name, "claim.frozen"), "the freeze")
    wait_for(lambda: a.node.log(name, "claim.thawed"), "the thaw")
    assert job.token() == token and "404" in a.node.log(name, "claim.frozen")[0]["message"]
    a.remove(name)


@pytest.mark.slow
def test_four_restores_at_once_share_a_narrow_link(a, b, name):
    expected = {}
    for each in (f"{name}-{number}" for number in range(4)):
        (job := a.begin(each)).do("import zlib; data = os.urandom(80 << 20)")
        expected[each] = job.ask("token, zlib.crc32(data)")
        checkpoint(a, each)
    with b.proxy.fault("narrow", rate=8 << 20), ThreadPoolExecutor() as pool:
        assert [
            done.stderr for done in pool.map(lambda each: create(b, each), expected) if done.returncode
        ] == []
    for each, answer in expected.items():
        assert b.job(each).ask("token, zlib.crc32(data)") == answer and not b.node.log(each, "claim.frozen")
        b.remove(each)
