"""Tardis as people install it: from a wheel or a git URL, with pip or pipx, on a node that lacks it."""

import contextlib
import json
import shutil
import zipfile

import pytest

from integration.scenes import STORE, change_files, checkpoint, files_of
from integration.testbed import install, oldest_python
from integration.testbed.cache import CHECKOUT
from integration.testbed.containerd import Containerd
from integration.testbed.node import Node, venv_layer, wait_for

PYTHONS = {"oldest": oldest_python.PYTHON, "newest": "/usr/bin/python3"}
WORK = {"TARDIS_WORKDIR_CONTAINER_PATH": "/work"}
# A space, because hooks and CRIU's configuration name paths in the installation.
VENV = "/opt/my tools/venv"
PIP = {
    "PIP_NO_INDEX": "1",
    "PIP_FIND_LINKS": f"{oldest_python.WHEELS} /mnt/wheels",
    "PIP_DISABLE_PIP_VERSION_CHECK": "1",
}
PIPX = {**PIP, "PIPX_HOME": "/opt/pipx", "PIPX_BIN_DIR": "/usr/local/bin"}
# pipx takes no file URL without a host.
GIT_URL = "git+file://localhost/mnt/made/repo"
NEXT = "999.0"


@contextlib.contextmanager
def bare_node(made):
    binds = {made: "/mnt/made", venv_layer() / install.VENV.relative_to("/") / "wheels": "/mnt/wheels"}
    with Node("bare", binds, layers=[oldest_python.layer()], tardis=False) as node:
        # Nothing may come from the checkout, nor the OCI schema from Debian.
        node.sh("umount /src; rm -r /usr/share/gocode")
        yield node


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A git repository of the checkout, a wheel built from its sdist, and a wheel of a later version."""
    made = tmp_path_factory.mktemp("package")
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist")
    shutil.copytree(CHECKOUT, made / "repo", symlinks=True, ignore=ignored)
    with bare_node(made) as node:
        script = f"""
            cd /mnt/made/repo
            git init -q; git add .; git -c user.name=test -c user.email=test@example.com commit -qm Tardis
            python3 -m pip install -q --target /tmp/tools setuptools
            export PYTHONPATH=/tmp/tools
            build() {{ python3 -c "from setuptools import build_meta as b; b.build_$1('$2')"; }}
            build sdist /tmp/sdist
            cd /tmp/sdist; tar -xf *.tar.gz; cd */
            build wheel /mnt/made/now
            sed -i 's/^__version__ = .*/__version__ = "{NEXT}"/' tardis/__init__.py
            rm -r build
            build wheel /mnt/made/next
        """
        node.sh(script, env=PIP, timeout=400)
    return made


def wheel(made, which="now"):
    return f"/mnt/made/{next((made / which).glob('*.whl')).relative_to(made)}"


def put_in(node, installer, python, source):
    if installer == "pipx":
        node.run("pipx", "install", "--force", "--python", PYTHONS[python], source, env=PIPX, timeout=400)
        return
    if not node.path(VENV).exists():
        node.run(PYTHONS[python], "-m", "venv", "--without-pip", VENV)
    pip = "python3", "-m", "pip", "--python", f"{VENV}/bin/python"
    node.run(*pip, "install", "--upgrade", source, env=PIP, timeout=400)
    node.run("ln", "-sf", f"{VENV}/bin/tardis", f"{VENV}/bin/tardis-runc", "/usr/local/bin")


def complaints(node):
    return [line for line in node.log() if line["level"] != "INFO"]


def test_the_wheel_holds_one_package_with_all_its_files(made):
    with zipfile.ZipFile(next((made / "now").glob("*.whl"))) as archive:
        modes = {member.filename: member.external_attr >> 16 for member in archive.infolist()}
    assert {name.split("/")[0] for name in modes if not name.startswith("tardis_runc-")} == {"tardis"}
    sources = shutil.copytree(made / "repo/tardis", made / "followed/tardis")
    wanted = {str(path.relative_to(sources.parent)) for path in sources.rglob("*") if path.is_file()}
    wanted = {name for name in wanted if "__pycache__" not in name} - {"tardis/wrapper/tardis-runc"}
    assert {"tardis/hooks/rootfs.py", "tardis/schemas/log-record.json"} <= wanted <= modes.keys()
    assert modes["tardis/criu/action.sh"] & 0o111


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("installer", "source", "python"),
    [
        slow("pip", "wheel", "oldest"),
        slow("pipx", "git", "newest"),
        slow("pip", "wheel", "newest"),
        slow("pip", "git", "oldest"),
        slow("pip", "git", "newest"),
        slow("pipx", "wheel", "oldest"),
        slow("pipx", "wheel", "newest"),
        slow("pipx", "git", "oldest"),
    ],
)
def test_an_installation_runs_the_main_job_and_an_upgrade_breaks_nothing(made, installer, source, python):
    with bare_node(made) as node:
        put_in(node, installer, python, wheel(made) if source == "wheel" else GIT_URL)
        [site] = node.path("/opt").glob("**/site-packages/tardis")
        assert (f"python{oldest_python.VERSION}" in site.parts[-3]) == (python == "oldest")
        assert not {"hooks", "schemas"} & {path.name for path in site.parent.iterdir()}
        containerd = Containerd(node).start()
        restored = containerd.start_job("restored", WORK)
        change_files(restored)
        token, files = restored.token(), files_of(restored)
        checkpoint(containerd, "restored")
        restored = containerd.start_job("restored", WORK)
        assert (restored.token(), files_of(restored)) == (token, files)
        assert json.loads(node.run("tardis", "inspect", "restored", "--json").stdout)["restorable"]
        timed = containerd.start_job("timed", {"TARDIS_CHECKPOINT_INTERVAL": "5s"})
        timed_token = timed.token()
        plain = containerd.start_job("plain", enable=False)
        assert complaints(node) == []

        put_in(node, installer, python, wheel(made, "next"))
        assert NEXT in node.run("tardis", "--version").stdout
        # The agent notices by itself, and goes on taking checkpoints.
        wait_for(lambda: NEXT in node.log(event="agent.started")[-1]["message"], "a new agent")
        manifest = f"{STORE}/default/timed/manifest.json"

        def is_by_new_code():
            with contextlib.suppress(FileNotFoundError):
                return json.loads(node.path(manifest).read_text())["tardis"] == NEXT

        wait_for(is_by_new_code, "a timed checkpoint")
        containerd.remove("timed")
        assert containerd.start_job("timed").token() == timed_token
        checkpoint(containerd, "restored")
        restored = containerd.start_job("restored", WORK)
        assert (restored.token(), files_of(restored)) == (token, files)
        for id, job, code in (("plain", plain, 7), ("restored", restored, 0)):
            job.exit(code)
            containerd.wait_stopped(id)
            assert containerd.remove(id) == code
        assert not node.path(f"{STORE}/default/.jobs/restored").exists()
        assert len(node.log(event="agent.started")) == 2
        # A timed checkpoint may fail while pip has the files out, or be cut off by the removal above.
        assert [line for line in complaints(node) if line.get("container") != "timed"] == []
