"""The configs in data/oci were written by runc spec, containerd and Docker on a testbed node."""

import copy
import json
import os
import random
import socket
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest

from tardis.bundle import schema
from tardis.bundle.schema import OWN, UPSTREAM, added_errors
from tardis.errors import SettingsError

ENGINES = ["runc", "containerd", "docker"]
EMPTY = {"ociVersion": "1.2.0"}
VALUES = [None, True, -1, 0, 7, 1.5, 2**16, 2**32, 2**63, 2**64, "", "text", [], ["text"], [1], [{}], {}]
needs_upstream = pytest.mark.skipif(
    not UPSTREAM.exists() and os.environ.get("CI") != "true",
    reason="needs Debian's golang-github-opencontainers-specs-dev",
)


@pytest.fixture(params=[OWN, pytest.param(UPSTREAM.parent, marks=needs_upstream)], ids=["own", "upstream"])
def source(request):
    return request.param


def real(engine):
    return json.loads((Path(__file__).parent / "data/oci" / f"{engine}.json").read_text())


def places(value):
    """Every (container, key) in a config, but only the first items of a long list."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(min(len(value), 2)):
            yield value, key
            yield from places(value[key])


def test_own_schema_is_a_schema():
    jsonschema.Draft4Validator.check_schema(json.loads(OWN.read_text()))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_good_edit_of_a_real_config_adds_nothing(engine, source):
    after = real(engine)
    after["mounts"].insert(0, {"destination": "/w", "source": "/x", "type": "bind", "options": ["rbind"]})
    after["hooks"] = {"prestart": [{"path": "/hook", "args": ["hook"], "timeout": 5}]}
    after["process"]["cwd"] = "/w"
    assert added_errors(real(engine), after, source) == []


def test_what_docker_writes_has_errors_of_its_own(source):
    found = [error.split(":")[0] for error in added_errors(EMPTY, real("docker"), source)]
    assert found == ["$.linux.rootfsPropagation"]


@needs_upstream
@pytest.mark.parametrize("engine", ENGINES)
def test_both_schemas_give_the_same_verdicts(engine):
    chance, verdicts = random.Random(engine), []
    original = real(engine)
    original["hooks"] = {"poststop": [{"path": "/hook", "args": ["hook"], "env": ["A=b"], "timeout": 5}]}
    original["annotations"] = {"org.example": "text"}
    assert len(added_errors(EMPTY, original, OWN)) == len(added_errors(EMPTY, original, UPSTREAM))
    for _ in range(150):
        before = {
            **EMPTY,
            (section := chance.choice([*original, *["linux", "process"] * 6])): original[section],
        }
        after = copy.deepcopy(before)
        holder, key = chance.choice(list(places(after)))
        if chance.random() < 0.25:
            del holder[key]
        else:
            holder[key] = chance.choice(VALUES)
        verdicts.append(bool(added_errors(before, after, OWN)))
        assert verdicts[-1] == bool(added_errors(before, after, UPSTREAM)), (key, holder)
    assert 50 < sum(verdicts) < 140


def test_errors_name_their_path_and_quote_nothing(source):
    after = {
        **EMPTY,
        "process": {"env": "KEY=secret", "rlimits": [{"type": "secret", "soft": 1, "hard": 1}]},
        "annotations": {"a.b\n": ["secret"]},
        "linux": {"namespaces": [{"type": "secret"}]},
    }
    errors = added_errors(EMPTY, after, source)
    assert len(errors) == 5
    assert "secret" not in str(errors)
    assert '$.process.env: must be of type "array"' in errors
    assert '$.annotations["a.b\\n"]: must be of type "string"' in errors
    assert "$.process: 'cwd' is a required property" in errors


@pytest.mark.parametrize(
    ("after", "paths"),
    [
        ([{"destination": "/new"}, {"source": "/old"}, {"destination": 1}], []),
        ([{"source": "/old", "type": "bind"}, {"destination": 1}], []),
        ([{"source": "/new"}, {"source": "/old"}, {"destination": 1}], ["$.mounts[0]"]),
        ([{"source": "/old"}, {"destination": 1}, {"destination": 1}], ["$.mounts[2].destination"]),
        ([{"source": "/old"}, {"destination": 2}], ["$.mounts[1].destination"]),
    ],
)
def test_old_errors_may_move_but_excuse_no_new_ones(source, after, paths):
    before = {**EMPTY, "mounts": [{"source": "/old"}, {"destination": 1}]}
    errors = added_errors(before, {**EMPTY, "mounts": after}, source)
    assert [error.split(":")[0] for error in errors] == paths


def test_a_changed_seccomp_section_is_checked(source):
    after = real("docker")
    del after["linux"]["seccomp"]["defaultAction"]
    [error] = added_errors(real("docker"), after, source)
    assert error.startswith("$.linux.seccomp:")


@pytest.mark.parametrize("installed", [None, "{broken"])
def test_own_schema_stands_in_for_upstreams(monkeypatch, tmp_path, installed):
    monkeypatch.setattr(schema, "UPSTREAM", tmp_path / "config-schema.json")
    if installed:
        schema.UPSTREAM.write_text(installed)
    assert added_errors(EMPTY, {**EMPTY, "hostname": 1}, None) == ['$.hostname: must be of type "string"']


def with_hostname(rule):
    return json.dumps({"properties": {"ociVersion": {"type": "string"}, "hostname": rule}})


def test_installed_schema_is_preferred_and_its_broken_ref_is_mended(monkeypatch, tmp_path):
    monkeypatch.setattr(schema, "UPSTREAM", tmp_path / "config-schema.json")
    schema.UPSTREAM.write_text(with_hostname({"$ref": "defs.json#/definitions/a"}))
    definitions = {"a": {"$ref": "#definitions/b"}, "b": {"type": "integer"}}
    (tmp_path / "defs.json").write_text(json.dumps({"definitions": definitions}))
    assert added_errors(EMPTY, {**EMPTY, "hostname": "a"}, None) == ['$.hostname: must be of type "integer"']


@pytest.mark.parametrize(
    "content",
    [None, "", "[]", "{}", with_hostname({"type": "text"}), with_hostname({"$ref": "absent.json"})],
)
def test_a_bad_setting_is_named(tmp_path, content):
    if content is not None:
        (tmp_path / "s.json").write_text(content)
    with pytest.raises(SettingsError, match=r"oci_schema: cannot use .*s\.json"):
        added_errors(EMPTY, {**EMPTY, "hostname": "a"}, tmp_path / "s.json")


def test_a_ref_is_never_fetched(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/defs.json"
        (tmp_path / "s.json").write_text(with_hostname({"$ref": url}))
        (tmp_path / "defs.json").write_text('{"type": "integer"}')
        assert added_errors(EMPTY, {**EMPTY, "hostname": "a"}, tmp_path / "s.json")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_importing_the_module_does_not_import_jsonschema():
    code = "import sys, tardis.bundle.schema; sys.exit('jsonschema' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
