"""The layer's tar headers and mount options, without a file system."""

import contextlib
import io
import os
import stat
import tarfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tardis.layer import overlay, tar

quick = settings(derandomize=True, deadline=None, database=None, max_examples=150)
names = st.lists(st.integers(1, 255), min_size=1, max_size=150).map(bytes)


@st.composite
def members(draw):
    kind = draw(st.sampled_from([stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFCHR, stat.S_IFIFO, 0]))
    size = draw(st.integers(0, 1 << 44)) if kind == stat.S_IFREG else 0
    edges = sorted(draw(st.lists(st.integers(0, size), max_size=9))) if size else []
    extents = [n for start, end in zip(edges[::2], edges[1::2], strict=False) for n in (start, end - start)]
    return tar.TarMember(
        b"./" + draw(names),
        kind | draw(st.integers(0, 0o7777)),
        draw(st.integers(0, 2**32 - 2)),
        draw(st.integers(0, 2**32 - 2)),
        draw(st.integers(-(2**62), 2**63)),
        size,
        draw(names) if kind in (0, stat.S_IFLNK) else b"",
        os.makedev(draw(st.integers(0, 4095)), draw(st.integers(0, 2**20 - 1))) * (kind == stat.S_IFCHR),
        draw(st.dictionaries(names, st.binary(max_size=200), max_size=2)),
        extents or None,
    )


@quick
@given(members())
def test_a_header_reads_back_as_it_was_written(member):
    stream = io.BytesIO(tar.encode(member))
    found = tar.decode(stream.read)
    assert found._replace(extents=found.extents and list(found.extents)) == member
    assert stream.read() == b""


@quick
@given(members().filter(lambda member: not member.extents and not member.path.endswith(b"/")))
def test_another_reader_agrees(member):
    with tarfile.open(fileobj=io.BytesIO(tar.encode(member)), mode="r|") as archive:
        found = archive.next()
    assert (os.fsencode(found.name), os.fsencode(found.linkname)) == (member.path, member.link)
    assert (found.mode, found.uid, found.size) == (stat.S_IMODE(member.mode), member.uid, member.size)


@quick
@given(members(), st.data())
def test_a_damaged_header_raises_only_what_becomes_a_layer_error(member, data):
    raw = bytearray(tar.encode(member))
    for at in data.draw(st.lists(st.sampled_from([n for n, byte in enumerate(raw) if byte]), max_size=5)):
        raw[at] = data.draw(st.sampled_from(b"09- \n=\0\xff"))
    with contextlib.suppress(ValueError, OverflowError):
        found = tar.decode(io.BytesIO(raw).read)
        assert found is None or 0 <= found.stored <= found.size


@pytest.mark.parametrize(
    ("options", "upper", "lowers"),
    [
        (["rw", "lowerdir=/a:/b", "upperdir=/u", "workdir=/w"], "/u", ["/a", "/b"]),
        ([r"lowerdir=/a\:b:/c\\", r"upperdir=/u\,v"], "/u,v", ["/a:b", "/c\\"]),
        (["lowerdir+=/a:b", "lowerdir+=/c", "upperdir=/u"], "/u", ["/a:b", "/c"]),
        (["lowerdir=/a::/data", "upperdir=/u"], "/u", []),
        (["lowerdir=/a:/b"], None, ["/a", "/b"]),
    ],
)
def test_mount_options(options, upper, lowers):
    assert overlay.parse_options(options) == (upper and Path(upper), tuple(map(Path, lowers)))
