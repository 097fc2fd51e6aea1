"""Settings and variables, as people type them."""

import json
import re
import tomllib
from dataclasses import fields
from pathlib import Path

import jsonschema
import pytest

from tardis import settings, units
from tardis.bundle import config, options
from tardis.errors import SettingsError

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs/reference/settings.md"


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load(raw):
        (tmp_path / "config.toml").write_bytes(raw if isinstance(raw, bytes) else raw.encode())
        monkeypatch.setenv("TARDIS_CONFIG", str(tmp_path / "config.toml"))
        return settings.load()

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_from_any_editor(load, encoding, newline):
    found = load(
        f'# café{newline}checkpoint_dir = "/my store/"{newline}claim_wait = 5'.encode(encoding)
    ).check()
    assert (found.checkpoint_dir, found.claim_wait) == (Path("/my store"), 5)


@pytest.mark.parametrize("value", ["20", '"20"', '"20G"', '"20 GB"', '"20GiB"', '"20gi"', '"20480M"'])
def test_sizes(load, value):
    assert load(f"gc_max_size = {value}").check().gc_max_size == 20 << 30


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("90s", 90), ("10 min", 600), ("1h30m", 5400), ("7d", 604800), ("250ms", 0.25)],
)
def test_durations(text, seconds):
    assert units.duration(text) == seconds


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('log_fiel = "/x"', "unknown key 'log_fiel'; did you mean log_file?"),
        ('cloud = "asw"', "did you mean aws?"),
        ('state_dir = "state"', "state_dir = 'state': expected an absolute path"),
        ("claim_wait = -1", "claim_wait = -1: expected a duration"),
        ("gc_max_size = 20G", "'gc_max_size = 20G'; write key = \"value\""),
        ('[tardis]\nrunc = "/x"', "settings have no tables"),
    ],
)
def test_a_mistake_is_named_with_its_file(load, tmp_path, text, said):
    [problem] = load(text).problems
    assert problem.startswith(f"{tmp_path}/config.toml: ") and said in problem


@pytest.mark.parametrize(
    ("raw", "said"),
    [
        ('cloud = "aws"'.encode("utf-16"), "line 1 is not UTF-8; save the file as UTF-8"),
        ('cloud = "aws"\n# café'.encode("latin-1"), "line 2 is not UTF-8"),
        ("\ncloud = \u201caws\u201d", r"line 2, column 9) in 'cloud = \u201caws\u201d'; write key"),
        ('cloud =\u00a0"aws"', r"""in 'cloud =\xa0"aws"'; write key"""),
        ('cloud = "aws"\nallowed_host_paths = ["/mnt"\n', """in 'allowed_host_paths = ["/mnt"'"""),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_whole_with_the_cause(load, raw, said):
    found = load(raw)
    assert found.cloud == "none"
    with pytest.raises(SettingsError, match=re.escape(said)):
        found.check_guards()


def test_a_mistake_leaves_the_other_keys(load):
    assert load('cloud = "x"\nclaim_wait = 5').claim_wait == 5


@pytest.mark.parametrize(
    ("text", "is_guard"),
    [
        ('log_levl = "debug"', False),
        ("log_level = debug", True),
        ('compression = "alway"', False),
        ('owner = "team"', False),
        ("checkpoint_format = 1", False),
        ('checkpoint_path = "/mnt"', True),
        ('chekpoint_dir = "mnt"', True),
        ('alowed_host_paths = ["/mnt"]', True),
        ('allowed_paths = ["/mnt"]', True),
        ('allowed_host_paths = ["mnt"]', True),
        ("allowed_host_paths = /mnt", True),
        ('allowed_host_paths = ["/mnt"\nlog_level = "info"', True),
        ('chekpoint_dir = "/mnt"', True),
        ("[tardis]\nmanaged_ebs = false", True),
        ("what is this", True),
    ],
)
def test_only_a_mistake_near_a_guard_is_grave(load, text, is_guard):
    found = load(f"claim_wait = 5\n{text}")
    assert found.problems
    if is_guard:
        with pytest.raises(SettingsError):
            found.check_guards()
    else:
        assert found.check_guards().claim_wait == 5


def parse(*env):
    return options.parse(config.Bundle(Path(), {"process": {"env": list(env)}}).variables)


@pytest.mark.parametrize(
    ("value", "on"),
    [
        ("1", True),
        (" 'True' ", True),
        ('"YES"', True),
        ("on\r", True),
        ("0", False),
        ("Off", False),
        ("", False),
    ],
)
def test_switches(value, on):
    assert parse(f"TARDIS_ENABLE={value}") == (options.Options(enable=on), [])


def test_defaults_and_duplicates():
    assert parse("TARDIS_ENABLE") == options.parse({}) == (options.Options(), [])
    assert parse("TARDIS_JOB=a", "TARDIS_JOB=b")[0].job == "b"


@pytest.mark.parametrize(
    ("entry", "said", "fatal"),
    [
        ("TARDIS_RESTORE=requierd", "did you mean required?", True),
        ("TARDIS_STOP_SIGNAL=TREM", "did you mean TERM?", True),
        ("TARDIS_STOP_SIGNAL=KILL", "a process can catch", True),
        ("TARDIS_NETWORK_FS_HOST_PATH=secret", "did you mean TARDIS_NETWORKFS_HOST_PATH?", True),
        ("TARDIS_WORKDIR=secret", "did you mean TARDIS_WORKDIR_CONTAINER_PATH?", True),
        ("TARDIS_ENABLE_EBS=secret", "did you mean TARDIS_ENABLE_MANAGED_EBS?", True),
        ("TARDIS_JBO=secret", "did you mean TARDIS_JOB?", True),
        ("tardis_restore=secret", "did you mean TARDIS_RESTORE?", True),
        ("TRADIS_JOB=secret", "did you mean TARDIS_JOB?", True),
        ("TARDIS_ENABLED=secret", "did you mean TARDIS_ENABLE?", False),
        # Kubernetes sets these for a Service called tardis.
        ("TARDIS_SERVICE_HOST=secret", "is not a Tardis variable", False),
        ("TARDIS_PORT=secret", "is not a Tardis variable", False),
        ("TARDIS_CHECKPOINT_INTERVALL=secret", "did you mean TARDIS_CHECKPOINT_INTERVAL?", True),
        ("TARDIS_WORKDIR_CONTAINER_PATH=/a/../b", "without ..", True),
        ("TARDIS_MANAGED_EBS_SIZE_GB=lots", "expected a size", True),
    ],
)
def test_a_bad_variable(entry, said, fatal):
    found, [problem] = parse(entry)
    assert (found, problem.fatal) == (options.Options(), fatal)
    assert said in problem.message and "secret" not in problem.message


def with_defaults(load, table, *env):
    variables = config.Bundle(Path(), {"process": {"env": list(env)}}).variables
    return options.with_defaults(variables, load(f"[defaults]\n{table}").check())


def test_a_container_gets_the_nodes_defaults_for_what_it_leaves_out(load):
    table = 'TARDIS_ENABLE = true\nTARDIS_CHECKPOINT_INTERVAL = 60\nTARDIS_SAVE_MOUNTS = ["/a", "/b"]'
    wanted = options.Options(enable=True, checkpoint_interval=60, save_mounts=("/a", "/b"))
    assert with_defaults(load, table, "TARDIS_ENABLE=") == (wanted, [])
    assert with_defaults(load, table, "TARDIS_CHECKPOINT_INTERVAL=off")[0].checkpoint_interval is None


def test_a_containers_store_replaces_a_default_one_of_any_kind(load):
    found, problems = with_defaults(
        load, 'TARDIS_NETWORKFS_HOST_PATH = "/mnt"', "TARDIS_STORE_URL=S3://b//p/"
    )
    assert (found, problems) == (options.Options(store_url="s3://b/p"), [])


@pytest.mark.parametrize(
    "line", ['TARDIS_RESTORE = "requierd"', 'TARDIS_RESTOER = "required"', "TARDIS_X = 1"]
)
def test_a_bad_default_stops_only_enabled_containers(load, line):
    assert with_defaults(load, line)[1] == []
    [problem] = with_defaults(load, line, "TARDIS_ENABLE=1")[1]
    assert problem.fatal and "[defaults]" in problem.message


@pytest.mark.parametrize(
    "text",
    [
        '[defaults]\ncloud = "aws"',
        '[defaults]\nrestore = "required"',
        "[defaults]\nTARDIS_RESTORE = required",
        '[default]\nTARDIS_RESTORE = "required"',
        'TARDIS_RESTORE = "required"',
        'store_url = "s3://key:hunter2@bucket"',
        "store_url = az://bucket?sig=hunter2",
    ],
)
def test_a_mistake_that_could_lose_a_default_or_a_bucket_is_grave(load, text):
    with pytest.raises(SettingsError) as raised:
        load(text).check_guards()
    assert "hunter2" not in str(raised.value)


def test_the_charts_schema_knows_every_variable_and_setting():
    schema = json.loads((ROOT / "deploy/helm/tardis/values.schema.json").read_text())["properties"]
    own_values = {
        "defaults",
        "store_url",
        "store_env_file",
        "encryption_key_file",
        "cloud",
        "metrics_address",
    }
    assert set(schema["defaults"]["propertyNames"]["enum"]) == options.PARSERS.keys()
    assert set(schema["settings"]["propertyNames"]["enum"]) == settings.PARSERS.keys() - own_values


def test_the_reference_lists_every_name_and_no_other():
    listed = set(re.findall(r"^\| `(\w+)` \|", DOCS.read_text(), re.MULTILINE))
    assert listed == settings.PARSERS.keys() | options.PARSERS.keys()
    assert settings.PARSERS.keys() == {field.name for field in fields(settings.Settings)} - {"mistakes"}


def test_the_reference_has_the_real_defaults():
    rows = re.findall(r"^\| `([a-z0-9_]+)` \| `([^`]+)` \|", DOCS.read_text(), re.MULTILINE)
    assert len(rows) > 10
    for key, default in rows:
        assert settings.PARSERS[key](default) == getattr(settings.Settings(), key), key


def test_the_schema_has_every_key_and_takes_the_documented_values():
    schema = json.loads((Path(settings.__file__).parent / "schemas" / "settings.json").read_text())
    assert schema["properties"].keys() == settings.PARSERS.keys()
    jsonschema.validate(
        tomllib.loads(re.search(r"```toml\n(.*?)```", DOCS.read_text(), re.DOTALL)[1]), schema
    )
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"claim_wait": "soon"}, schema)
