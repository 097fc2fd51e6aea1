"""What `tardis doctor` says of a node's keys and of its agent."""

import json
import os

import pytest
from click.testing import CliRunner

import tardis
from tardis import settings
from tardis.cli import doctor, doctor_checks
from tardis.lifecycle import agent_link


@pytest.fixture
def failures(node_settings, monkeypatch):
    """Runs the command without the checks that need an engine or a store."""
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(doctor.signal, "signal", lambda *_: None)
    monkeypatch.setattr(doctor_checks.services, "has_agent_unit", lambda: False)
    for name in "_runc", "_criu", "_trial":
        monkeypatch.setattr(doctor_checks, name, lambda _: doctor_checks.Diagnosis("", doctor_checks.OK, ""))
    for name in "_node", "_stores", "_registration":
        monkeypatch.setattr(doctor_checks, name, lambda _: [])

    def failures(more=""):
        settings.file().write_text(f"{settings.file().read_text()}{more}\n")
        result = CliRunner().invoke(doctor.command, ["--json"], catch_exceptions=False)
        checks = json.loads(result.stdout)["checks"]
        failed = {each["check"]: each["message"] for each in checks if each["status"] == "failed"}
        assert result.exit_code == bool(failed)
        return failed

    return failures


@pytest.mark.parametrize("key", ["store_url", "allowed_store_urls"])
def test_a_bucket_without_a_key_fails(failures, key):
    assert "s3://jobs" in failures(f'{key} = "s3://jobs"')["encryption"]
    assert failures("allow_unencrypted = true") == {}


def test_an_agent_of_the_last_release_fails(failures, monkeypatch):
    monkeypatch.setattr(agent_link, "ask", lambda *_: {"version": "0.1.0", "pid": 1})
    assert "version 0.1.0" in failures()["agent"]
    monkeypatch.setattr(agent_link, "ask", lambda *_: {"version": tardis.__version__, "pid": 1})
    assert failures() == {}
