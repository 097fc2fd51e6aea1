"""Preemption notices, from stand-in metadata services. Every test runs on a network with no route out."""

import contextlib
import subprocess
import sys

import pytest

from integration.testbed.metadata import Metadata
from integration.testbed.network import network_of
from integration.testbed.node import wait_for
from tardis.cloud import clouds, metadata
from tardis.errors import TardisError
from tardis.settings import Settings

every_cloud = pytest.mark.parametrize("cloud", ["aws", "google", "azure"])


@pytest.fixture
def watch(node, monkeypatch):
    """Starts a cloud's service, and gives it with a watcher."""
    monkeypatch.setattr(metadata, "TIMEOUT", 30)  # for a busy machine
    with network_of(node), contextlib.ExitStack() as stack:

        def start(cloud, **options):
            service = Metadata(node, cloud, **options).start()
            stack.callback(service.stop)
            return service, clouds.watcher(Settings(cloud=cloud, metadata_url=service.url))

        yield start


def failure(poll):
    with pytest.raises(TardisError) as caught:
        poll()
    assert caught.value.reason == "metadata_failed"
    return str(caught.value)


def test_without_a_cloud_nothing_is_asked(watch):
    service, _ = watch("aws")
    service.preempt()
    assert clouds.watcher(Settings(metadata_url=service.url))() is None
    assert service.requests() == []


@pytest.mark.parametrize(("cloud", "warning"), [("aws", 120), ("google", 30), ("azure", 30)])
def test_a_notice_is_seen_and_counts_down(watch, cloud, warning):
    service, poll = watch(cloud)
    assert poll() is None
    service.preempt()
    first = poll()
    assert first.cloud == cloud
    assert warning - 20 < first.seconds_left <= warning
    wait_for(lambda: poll().seconds_left < first.seconds_left, "the time left to shrink")
    service.set(events=[])
    assert poll() is None


@pytest.mark.parametrize("cloud", ["aws", "azure"])
def test_the_time_left_is_by_the_clouds_clock_and_never_negative(watch, cloud):
    service, poll = watch(cloud)
    service.set(skew=-86400)
    service.preempt(900)
    assert 800 < poll().seconds_left <= 900
    service.set(skew=0)
    assert poll() == clouds.Notice(cloud, 0)


def test_a_notice_with_an_unreadable_time_still_counts(watch):
    service, poll = watch("aws")
    service.fail(200, {"action": "stop", "time": "soon"}, path="instance-action")
    assert 100 < poll().seconds_left <= 120


def test_a_token_is_reused_until_it_expires_and_no_poll_is_lost_then(watch):
    service, poll = watch("aws")
    assert [poll(), poll(), poll()] == [None] * 3
    assert service.requests().count("PUT /latest/api/token") == 1
    service.expire_tokens()
    service.preempt()
    assert poll()
    assert service.requests().count("PUT /latest/api/token") == 2


@pytest.mark.parametrize(("status", "body"), [(403, ""), (404, ""), (200, ""), (200, "a\r\nX-Other: b")])
def test_a_refused_or_bad_token_is_not_taken_for_no_notice(watch, status, body):
    service, poll = watch("aws")
    service.fail(status, body, path="/token")
    assert "/latest/api/token" in failure(poll)


def test_hibernation_ends_no_job_and_has_each_saved(watch):
    service, poll = watch("aws")
    is_warned = clouds.early_warnings(Settings(cloud="aws", metadata_url=service.url))
    service.preempt()
    assert poll() and not is_warned()
    service.set(action="hibernate")
    assert not poll() and is_warned()


def test_azures_first_answer_is_waited_for_and_no_later_one(watch, monkeypatch):
    service, poll = watch("azure")
    monkeypatch.setattr(metadata, "TIMEOUT", 1)
    service.set(first_takes=2)
    assert poll() is None
    service.fail(200, manner="hang")
    assert "timed out" in failure(poll)


def test_only_a_preemption_of_this_azure_vm_counts(watch):
    service, poll = watch("azure", name="Pool_1")
    service.preempt(names=["pool_10", "other"])
    service.preempt(kind="Freeze")
    assert poll() is None
    service.preempt(900, names=["other", "pool_1"])
    assert poll().seconds_left > 800
    assert sum("compute/name" in request for request in service.requests()) == 1


@every_cloud
def test_a_bad_answer_is_an_error_and_the_next_poll_recovers(watch, cloud):
    service, poll = watch(cloud)
    assert poll() is None
    for status in (401, 410, 429, 500, 503):
        service.fail(status)
        assert f"status {status}" in failure(poll)
    for body in ("", "<html>\x1b[2J</html>", "[]", "{}", "[" * 100_000, "x" * (2 << 20)):
        service.fail(200, body)
        assert failure(poll).isprintable()
    for manner in ("hang up", "cut short"):
        service.fail(200, "TRUE", manner=manner)
        assert "did not answer" in failure(poll)
    service.recover()
    service.preempt()
    assert poll().cloud == cloud


@pytest.mark.parametrize("manner", ["hang", "trickle"])
def test_a_slow_service_is_given_up_on(watch, monkeypatch, manner):
    service, poll = watch("google")
    monkeypatch.setattr(metadata, "TIMEOUT", 0.5)
    service.fail(200, manner=manner)
    assert "timed out" in failure(poll)


def test_an_absent_service_or_another_clouds_is_an_error(watch):
    service, poll = watch("google")
    for cloud in ("aws", "azure"):
        assert "status 403" in failure(clouds.watcher(Settings(cloud=cloud, metadata_url=service.url)))
    service.stop()
    assert "Connection refused" in failure(poll)


def test_redirects_and_proxies_are_ignored(watch, monkeypatch):
    (service, poll), (other, _) = watch("google"), watch("google")
    for name in ("http_proxy", "HTTP_PROXY", "all_proxy"):
        monkeypatch.setenv(name, other.url)
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    assert poll() is None
    service.fail(302, headers={"Location": f"{other.url}/computeMetadata/v1/instance/preempted"})
    assert "status 302" in failure(poll)
    assert other.requests() == []


def test_watching_does_not_load_boto3():
    script = "import sys, tardis.cloud.clouds; sys.exit('botocore' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
