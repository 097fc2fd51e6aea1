"""Every name that a release had is still there, and takes the arguments that it took.

A line of data/released-names.txt is a module and its names. `name=` is a parameter with a default, and
those after `*` are keywords.
"""

import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tardis import compat
from tests import stored
from tests.test_structure import ROOT, imported

LINES = (Path(__file__).parent / "data" / "released-names.txt").read_text().splitlines()
RELEASED = {module: names.strip() for module, _, names in (line.partition(":") for line in LINES)}


def calls(parameters):
    """The ways to call it that matter: with all arguments or the fewest, and by position or by name."""
    positional, _, keywords = (part.split() for part in parameters.partition("*"))
    for fewest in False, True:
        first, rest = (
            [w.rstrip("=") for w in words if not (fewest and "=" in w)] for words in (positional, keywords)
        )
        yield first, rest
        yield [], first + rest


@pytest.mark.parametrize("module", RELEASED)
def test_names_and_arguments(module):
    for path, listed in re.findall(r"([\w.]+)(\([^)]*\))?", RELEASED[module]):
        owner, found = None, importlib.import_module(module)
        for name in path.split("."):
            owner, found = found, getattr(found, name)
        is_method = inspect.isclass(owner) and inspect.isfunction(inspect.getattr_static(owner, name))
        for first, rest in calls(listed[1:-1]) if listed else ():
            try:
                bound = inspect.signature(found).bind(*["self"] * is_method, *first, **{k: k for k in rest})
            except TypeError as error:
                pytest.fail(f"{path}{listed} is now {inspect.signature(found)}: {error}")
            moved = [
                k
                for k, given in bound.arguments.items()
                if isinstance(given, str) and given not in (k, "self")
            ]
            assert not moved, path


def test_nothing_here_uses_an_old_module():
    gone = tuple(f"{name}." for name, (home, _) in compat.OLD.items() if home)
    sources = [path for top in ("tardis", "hooks", "integration") for path in ROOT.glob(f"{top}/**/*.py")]
    assert [(path, name) for path in sources for name in imported(path) if f"{name}.".startswith(gone)] == []


def test_an_agent_of_an_earlier_release_can_start_its_task(node_settings):
    old, new = (
        subprocess.run([sys.executable, "-m", module], capture_output=True, text=True, check=False, cwd=ROOT)
        for module in ("tardis.lifecycle.task", "tardis.lifecycle.save.task")
    )
    assert "No module named" not in old.stderr
    assert (old.returncode, old.stderr.splitlines()[-1:]) == (new.returncode, new.stderr.splitlines()[-1:])


def test_a_program_written_against_the_first_release(tmp_path, node_settings):
    from tardis.checkpoint import claim, manifest, verify
    from tardis.checkpoint.store import Store, jobs_in
    from tardis.state import State

    held, _ = claim.acquire(store := Store(stored.JOB, tmp_path), stored.holder("a"), lambda _: None, 0, 0)
    made = stored.generation(generation := store.begin(held.fence), tmp_path / "dump")
    store.commit(generation, held.fence)
    held.announce(claim.RELEASED)
    assert jobs_in(tmp_path) == [store] and manifest.read(store.current()) == made and claim.look(store).free
    verify.verify(store.current(), made)
    (state := State(node_settings.state_dir)).add(record := stored.record(tmp_path))
    assert state.update(record, skip_resume=True).skip_resume
