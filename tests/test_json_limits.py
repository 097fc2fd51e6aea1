"""JSON that is small enough to read, and would not fit in memory once parsed."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tardis import files
from tardis.checkpoint import manifest
from tardis.errors import RestoreError


@pytest.mark.parametrize("value", [b"[]", b"{}", b'""', b"0"])
def test_a_manifest_of_tiny_values_is_refused_unparsed(value, monkeypatch):
    monkeypatch.setattr(json, "loads", None)
    raw = b'{"a":[' + (value + b",") * ((63 << 20) // (len(value) + 1)) + b"0]}"
    with pytest.raises(RestoreError, match="more values than the limit"):
        manifest.decode(raw)


@given(st.lists(st.text('[{,"\\\n x'), min_size=1, max_size=20))
def test_what_is_inside_strings_does_not_count(texts):
    raw = json.dumps({"a": texts}).encode()
    assert files.parse_json(raw, max_values=len(texts) + 1) == {"a": texts}
    with pytest.raises(files.LimitError):
        files.parse_json(raw, max_values=len(texts))
