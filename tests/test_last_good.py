"""A slip in config.toml costs a running job nothing, and no container its protection in silence."""

import pytest

from tardis import last_good, settings
from tardis.bundle import options
from tardis.errors import SettingsError

GOOD = """
state_dir = "/state"
encryption_key_file = "/keys"
allowed_host_paths = ["/mnt"]
stop_timeout = 7
[defaults]
TARDIS_ENABLE = "1"
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Changes the file, as the agent then sees it."""
    monkeypatch.setenv("TARDIS_CONFIG", str(path := tmp_path / "config.toml"))
    monkeypatch.setattr(last_good, "DIRECTORY", tmp_path / "run")

    def write(text):
        path.write_text(text)
        settings.keep_if_good(options.mistakes_in_defaults)
        return settings.load()

    return write


@pytest.mark.parametrize(
    "slip",
    [
        ('["/mnt"]', '["/mnt"'),
        ("[defaults]", "[defaults"),
        ("[defaults]", "[default]"),
        ("encryption_key_file", "encryption_keyfile"),
        ('"/state"', "/state"),
        ('"/state"', "\u201c/state\u201d"),
        ('state_dir = "/state"\n', '[defaults]\nstate_dir = "/state"\n'),
    ],
)
def test_running_jobs_keep_the_last_good_values_and_creates_are_refused(write, slip):
    good, found = write(GOOD), write(GOOD.replace(*slip))
    assert found.problems and vars(found) | {"mistakes": ()} == vars(good)
    found.check_only("encryption_key_file", "state_dir")
    with pytest.raises(SettingsError):
        found.check_guards()


def test_without_good_ones_no_job_goes_on_with_the_default_key(write):
    with pytest.raises(SettingsError):
        write(GOOD.replace('["/mnt"]', '["/mnt"')).check_only("encryption_key_file")


def test_a_slip_holds_back_no_other_change(write):
    write(GOOD)
    found = write('stop_timeout = "soon"\nclaim_wait = 3')
    assert (found.stop_timeout, found.claim_wait, found.encryption_key_file) == (7, 3, None)


@pytest.mark.parametrize("was_good", [False, True])
@pytest.mark.parametrize("slip", [('"1"', '"ture"'), ("ENABLE", "ENABEL"), ("[defaults]", "[default]")])
def test_a_slip_in_the_default_switch_is_reported_at_each_create(write, slip, was_good):
    if was_good:
        write(GOOD)
    found = write(GOOD.replace(*slip))
    chosen, problems = options.with_defaults({}, found)
    said = " ".join([*(each.message for each in problems), *found.problems * chosen.enable])
    assert chosen.enable == was_good and slip[1].strip('"') in said
    assert options.with_defaults({"TARDIS_ENABLE": "0"}, found) == (options.Options(), [])
