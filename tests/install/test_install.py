"""`tardis install` and `tardis uninstall` on a directory that stands in for /, with a stand-in systemctl."""

import json
import os
import sys

import pytest
from click.testing import CliRunner

from tardis.cli import install, uninstall
from tardis.errors import TardisError
from tardis.install import containerd, docker, host, podman, record
from tardis.install.engines import registrations
from tardis.lifecycle import agent_link

CONTAINERD = "version = 3\n# Ours.\n[debug]\nlevel = 'info'\n"
DOCKER = '{"debug": true}\n'
UNIT = "etc/systemd/system/tardis-agent.service"
SYSTEMCTL = """#!/bin/sh
[ "$1" != is-system-running ] || { echo "${SYSTEM:-running}"; exit; }
echo "$*" >>"$CALLS"
[ "$1" != "${FAILS-}" ] || { echo "Job failed." >&2; exit 1; }
"""


def put(path, text, mode=0o644):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(mode)


def configure(root, text=""):
    put(root.parent / "settings.toml", f'state_dir = "{root.parent}/state"\n{text}')


@pytest.fixture
def root(tmp_path, monkeypatch):
    root = tmp_path / "root"
    for name in ("containerd", "dockerd", "podman", "systemctl"):
        put(root / "usr/bin" / name, SYSTEMCTL, 0o755)
    for name in ("tardis", "tardis-runc", "tardis-runc-python"):
        put(root / "opt/venv/bin" / name, "", 0o755)
    put(root / containerd.FILE, CONTAINERD)
    put(root / docker.FILE, DOCKER, 0o600)
    configure(root)
    (root / "var/lib/tardis").mkdir(parents=True)
    monkeypatch.setattr(host, "ROOT", root)
    monkeypatch.setattr(sys, "argv", [str(root / "opt/venv/bin/tardis")])
    monkeypatch.setenv("PATH", str(root / "usr/bin"))
    monkeypatch.setenv("CALLS", str(tmp_path / "calls"))
    monkeypatch.setenv("TARDIS_CONFIG", str(tmp_path / "settings.toml"))
    return root


def run(module, *arguments):
    return CliRunner().invoke(module.command, arguments, catch_exceptions=False).output


def calls(root):
    """What systemctl was asked since the last look."""
    file = root.parent / "calls"
    lines = file.read_text().splitlines() if file.exists() else []
    file.unlink(missing_ok=True)
    return lines


def snapshot(root):
    return {
        path: (path.lstat().st_mode, path.is_dir() or host.read(path))
        for path in root.rglob("*")
        if not path.is_relative_to(root / "run")
    }


def test_install_can_be_repeated_and_undone(root):
    before = snapshot(root)
    assert [found.registered for found in registrations(root)] == [False] * 3

    run(install)
    installed = snapshot(root)
    assert [found.registered for found in registrations(root)] == [True] * 3
    assert (root / "usr/local/bin/tardis-runc").samefile(root / "opt/venv/bin/tardis-runc")
    assert (root / docker.FILE).stat().st_mode & 0o777 == 0o600

    assert run(install) == "Nothing to change.\n"
    assert snapshot(root) == installed

    run(uninstall)
    assert snapshot(root) == before
    assert run(uninstall) == "Nothing to change.\n"


def test_a_dry_run_shows_a_diff_and_touches_nothing(root):
    put(root / containerd.FILE, CONTAINERD + "# \u009b2J\n")
    before = snapshot(root)
    shown = run(install, "--dry-run", "--restart")
    assert '\n-{"debug": true}\n+{"debug": true, "runtimes": {"tardis"' in shown
    assert f"+++ {root / UNIT}\n" in shown
    assert " # \\x9b2J\n" in shown
    assert (snapshot(root), calls(root), (root / "run").exists()) == (before, [], False)

    run(install)
    installed, _ = snapshot(root), calls(root)
    assert '\n+{"debug": true}\n' in run(uninstall, "--dry-run")
    assert (snapshot(root), calls(root)) == (installed, [])


def test_engines_are_restarted_only_when_asked_and_only_once(root):
    assert "systemctl try-restart containerd.service" in run(install)
    assert calls(root) == ["daemon-reload", "start tardis-agent.service"]

    run(install, "--restart")
    engines = ["try-restart containerd.service", "try-reload-or-restart docker.service"]
    assert calls(root) == ["restart tardis-agent.service", *engines]
    run(install, "--restart")
    assert calls(root) == ["restart tardis-agent.service"]

    run(uninstall)
    assert calls(root) == ["stop tardis-agent.service", "daemon-reload"]


def test_a_restart_that_failed_is_tried_again(root, monkeypatch):
    monkeypatch.setenv("FAILS", "try-restart")
    with pytest.raises(TardisError, match=r"try-restart containerd\.service` failed: Job failed"):
        run(install, "--restart")
    monkeypatch.delenv("FAILS")
    calls(root)
    run(install, "--restart")
    assert "try-restart containerd.service" in calls(root)


def test_without_systemd_the_user_is_told_what_to_do(root, monkeypatch):
    monkeypatch.setenv("SYSTEM", "offline")
    assert "send SIGHUP to dockerd" in run(install, "--restart")
    assert calls(root) == []


def test_one_engine_can_be_chosen(root):
    run(install, "--engine", "Docker")
    assert [found.engine for found in registrations(root) if found.registered] == ["docker"]
    (root / "usr/bin/podman").unlink()
    with pytest.raises(TardisError, match="podman is not installed"):
        run(install, "--engine", "podman")


def test_one_bad_file_means_no_change_at_all(root):
    put(root / docker.FILE, '{\n"debug": tru}')
    before = snapshot(root)
    with pytest.raises(TardisError, match=r"daemon\.json: .*line 2"):
        run(install)
    assert snapshot(root) == before


def test_bad_settings_are_refused(root):
    configure(root, 'logfile = "/x"')
    with pytest.raises(TardisError, match="did you mean log_file"):
        run(install)


def test_a_bucket_without_a_key_is_refused(root):
    before = snapshot(root)
    configure(root, 'store_url = "s3://jobs"')
    with pytest.raises(TardisError, match=r"s3://jobs.*key"):
        run(install)
    assert snapshot(root) == before
    configure(root, 'store_url = "s3://jobs"\nallow_unencrypted = true')
    assert "Created" in run(install)


def test_an_agent_of_another_version_is_restarted_even_if_the_settings_are_refused(root, monkeypatch):
    run(install)
    calls(root)
    ensured = []
    monkeypatch.setattr(agent_link, "ask", lambda *_: {"version": "0.1.0"})
    monkeypatch.setattr(agent_link, "ensure", ensured.append)
    run(install, "--dry-run")
    assert (calls(root), ensured) == ([], [])

    assert "which was of version 0.1.0" in run(install)
    assert calls(root)[-1] == "restart tardis-agent.service"
    configure(root, "no_longer_a_key = 1")
    with pytest.raises(TardisError, match="unknown key"):
        run(install)
    assert calls(root) == ["restart tardis-agent.service"]
    monkeypatch.setenv("SYSTEM", "offline")
    configure(root)
    run(install)
    assert (calls(root), len(ensured)) == ([], 3)


@pytest.mark.parametrize("install_again", [False, True])
def test_uninstall_keeps_what_the_user_changed_meanwhile(root, install_again):
    run(install)
    for name, old, new in [
        (containerd.FILE, "info", "warn"),
        (docker.FILE, "true", "false"),
        (UNIT, "=2", "=9"),
    ]:
        put(root / name, (root / name).read_text().replace(old, new))
    if install_again:
        assert f"{root / UNIT} is left as it is" in run(install)

    assert f"{root / UNIT} is left as it is" in run(uninstall)
    assert (root / containerd.FILE).read_text() == CONTAINERD.replace("info", "warn")
    assert (root / docker.FILE).read_text() == DOCKER.replace("true", "false")
    assert "RestartSec=9" in (root / UNIT).read_text()


def test_a_registration_that_the_user_made_stays(root):
    theirs = json.dumps(
        {"runtimes": {"tardis": {"path": "/opt/old/tardis-runc", "runtimeArgs": ["--debug"]}}}
    )
    put(root / docker.FILE, theirs)
    run(install)
    assert (root / docker.FILE).read_text() == theirs.replace("/opt/old", "/usr/local/bin")
    run(uninstall)
    assert (root / docker.FILE).read_text() == theirs


def test_a_linked_file_stays_a_link(root):
    (root / docker.FILE).rename(root / "managed.json")
    (root / docker.FILE).symlink_to(root / "managed.json")
    run(install)
    assert (root / docker.FILE).is_symlink()
    assert "tardis" in (root / "managed.json").read_text()


def test_a_masked_unit_stays_masked(root):
    (root / UNIT).parent.mkdir(parents=True)
    (root / UNIT).symlink_to("/dev/null")
    run(install)
    assert (os.readlink(root / UNIT), calls(root)) == ("/dev/null", ["daemon-reload"])


def test_a_strict_umask_does_not_lock_rootless_podman_out(root):
    umask = os.umask(0o077)
    try:
        run(install)
    finally:
        os.umask(umask)
    assert [path.stat().st_mode & 0o777 for path in (root / podman.FILE, root / "etc/containers")] == [
        0o644,
        0o755,
    ]


def test_a_file_in_the_wrappers_place_is_not_overwritten(root):
    put(root / "usr/local/bin/tardis-runc", "mine")
    with pytest.raises(TardisError, match="in the way"):
        run(install)


def test_the_default_runtime_is_not_taken_away(root):
    run(install)
    put(
        root / docker.FILE, (root / docker.FILE).read_text().replace("{", '{"default-runtime": "tardis", ', 1)
    )
    with pytest.raises(TardisError, match="make another one the default"):
        run(uninstall)


def test_an_install_that_was_cut_short_can_be_undone(root, monkeypatch):
    before, write = snapshot(root), host.write

    def full_disk(path, content):
        if path == root / docker.FILE:
            raise OSError(28, "No space left on device", f"{path.parent}/.tmp-1")
        write(path, content)

    with monkeypatch.context() as patch, pytest.raises(TardisError, match="etc/docker: No space left"):
        patch.setattr(host, "write", full_disk)
        run(install)
    run(uninstall)
    assert snapshot(root) == before


def test_uninstall_works_without_its_record(root):
    run(install)
    put(root / record.FILE, "{")
    with pytest.raises(TardisError, match="damaged"):
        run(uninstall)
    (root / record.FILE).unlink()
    run(uninstall)
    assert (root / docker.FILE).read_text() == DOCKER
    assert (root / containerd.FILE).read_text() == CONTAINERD
    assert not any((root / name).exists() for name in (UNIT, podman.FILE, "usr/local/bin/tardis-runc"))


def test_a_newer_record_is_left_alone(root):
    put(root / record.FILE, '{"version": 2}')
    with pytest.raises(TardisError, match="newer Tardis"):
        run(install)
