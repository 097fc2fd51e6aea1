"""export and import: whole files travel, and no other leaves a trace."""

import errno
import gzip
import io
import os
import random
import shutil
import subprocess
import tarfile
import time
from dataclasses import replace

import pytest

from tardis.bundle.job import Job
from tardis.checkpoint import exports, manifest
from tardis.cli import exits
from tardis.linux.process import wait_until
from tardis.store.posix import claim as claims
from tests.cli_rig import Rig


@pytest.fixture
def rig(tmp_path, monkeypatch):
    return Rig(tmp_path, monkeypatch)


@pytest.fixture
def exported(rig):
    """The file of a job that is no longer in the store."""
    rig.save("job")
    rig.run("export", "job", rig.root / "job.tar")
    rig.run("rm", "job")
    return rig.root / "job.tar"


def content(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}


def repack(file, change):
    with tarfile.open(file) as tar:
        members = [(member.name, tar.extractfile(member).read()) for member in tar]
    with tarfile.open(file, "w", format=tarfile.GNU_FORMAT) as tar:
        for name, data in change(members):
            member = tarfile.TarInfo(name)
            if isinstance(data, str):
                member.type, member.linkname, data = tarfile.SYMTYPE, data, b""
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))


def with_manifest(change):
    return lambda members: [
        (manifest.NAME, manifest.encode(change(manifest.decode(members[0][1])))),
        *members[1:],
    ]


def assert_no_trace(rig):
    assert wait_until(lambda: not os.listdir(rig.base / "default/.jobs"), 30)
    assert os.listdir(rig.base / "default") == [".jobs"]


@pytest.mark.parametrize("compress", [False, True])
def test_a_pipe_carries_every_byte(rig, compress):
    original = rig.save("job", size=3 << 20, compress=compress)
    exporter = rig.start("export", "job", "-", stdout=subprocess.PIPE)
    importer = rig.start(
        "import", "-", "--as", "k8s.io/a/b", "--store", rig.root / "new", stdin=exporter.stdout
    )
    exporter.stdout.close()
    assert (exporter.wait(), importer.wait()) == (0, 0)
    assert content(rig.root / "new/k8s.io/a%2Fb") == content(original)
    assert [job["job"] for job in rig.json("list")] == ["default/job", "k8s.io/a/b"]


def test_the_file_is_private_and_tar_unpacks_it(rig):
    original, file = rig.save("job"), rig.root / "job.tar"
    (rig.root / "work/default/job").mkdir(parents=True)
    assert "work/default/job too" in rig.run("export", "job", file).stderr
    file.chmod(0o644)
    rig.run("export", "job", file, code=exits.EXISTS)
    rig.run("export", "job", file, "--force")
    assert file.stat().st_mode & 0o777 == 0o600
    subprocess.run(["tar", "-xf", file, f"--one-top-level={rig.root}/out"], check=True)
    assert content(rig.root / "out") == content(original)


def test_a_redirected_output_is_private_too_and_a_link_is_never_replaced(rig):
    rig.save("job")
    with (file := rig.root / "job.tar").open("wb") as stream:
        assert rig.start("export", "job", "-", stdout=stream).wait() == 0
    assert file.stat().st_mode & 0o777 == 0o600
    (rig.root / "link").symlink_to(file)
    rig.run("export", "job", rig.root / "link", "--force", code=exits.EXISTS)


def test_a_damaged_checkpoint_leaves_no_file(rig):
    (rig.save("job") / "pages-1.img").write_bytes(bytes(1000))
    (rig.root / "out").mkdir()
    rig.run("export", "job", rig.root / "out/job.tar", code=exits.UNUSABLE)
    assert not os.listdir(rig.root / "out")


def test_import_never_overwrites(rig, exported):
    current = content(rig.save("job"))
    rig.run("import", exported, code=exits.EXISTS)
    assert rig.json("import", exported, "--set-aside")["set_aside"] == ["gen-1"]
    assert content(rig.store("job").home / "gen-1") == current != content(rig.store("job").link)


def test_the_root_of_a_network_file_system_stands_for_its_store(rig, exported):
    (rig.root / "nfs/checkpoint").mkdir(parents=True)
    assert rig.json("import", exported, "--store", rig.root / "nfs")["store"] == f"{rig.root}/nfs/checkpoint"


def _huge(found):
    return replace(found, files={"pages-1.img": replace(found.files["pages-1.img"], size=1 << 60)})


BAD_FILES = {
    "a name that climbs": (lambda m: [*m, ("../../evil", b"x")], "not in the manifest"),
    "an absolute name": (lambda m: [*m, ("/evil", b"x")], "not in the manifest"),
    "a long name": (lambda m: [*m, ("x" * 200, b"x")], "other than a plain file"),
    "a link": (lambda m: [*m[:-1], (m[-1][0], "elsewhere")], "other than a plain file"),
    "a member twice": (lambda m: [*m, m[-1]], "comes twice"),
    "a member missing": (lambda m: m[:-1], "is missing"),
    "a longer member": (lambda m: [*m[:-1], (m[-1][0], m[-1][1] + b"x")], "should have 1000"),
    "other bytes": (lambda m: [*m[:-1], (m[-1][0], bytes(1000))], "checksum"),
    "no manifest first": (lambda m: m[::-1], "not made by `tardis export`"),
    "a later format": (lambda m: [(manifest.NAME, b'{"version": 99}')], "Upgrade Tardis"),
    "a listed name that climbs": (
        with_manifest(lambda found: replace(found, files={"../evil": found.files["pages-1.img"]})),
        "lists the name",
    ),
    "an option that runs a program": (
        with_manifest(lambda found: replace(found, options=("action-script x",))),
        "CRIU option",
    ),
    "no name": (
        with_manifest(lambda found: replace(found, job=Job("default", ""))),
        "cannot be a job's name",
    ),
    "no time": (with_manifest(lambda found: replace(found, created=float("nan"))), "not a time"),
    "more than the disk holds": (with_manifest(_huge), "the checkpoint needs"),
}


@pytest.mark.parametrize("case", BAD_FILES)
def test_a_bad_file_is_refused_by_name(rig, exported, case):
    change, complaint = BAD_FILES[case]
    repack(exported, change)
    codes = {"no name": exits.FAILED, "more than the disk holds": exits.STORE_FAILED}
    assert complaint in rig.run("import", exported, code=codes.get(case, exits.UNUSABLE)).stderr
    assert_no_trace(rig)
    assert not list(rig.root.rglob("evil"))


def test_a_file_that_is_cut_anywhere_or_compressed_is_refused(rig, exported):
    whole = exported.read_bytes()
    for size in [0, len(whole) - 1024, *random.Random(1).sample(range(len(whole) - 1024), 10)]:
        exported.write_bytes(whole[:size])
        rig.run("import", exported, code=exits.UNUSABLE)
    exported.write_bytes(gzip.compress(whole))
    assert "gzip -d" in rig.run("import", exported, code=exits.UNUSABLE).stderr
    assert_no_trace(rig)


def test_a_job_in_the_file_cannot_leave_the_store(rig, exported):
    repack(exported, with_manifest(lambda found: replace(found, job=Job("..", "../evil"))))
    rig.run("import", exported)
    assert (rig.base / "%2E./%2E.%2Fevil/manifest.json").exists()


def test_a_slow_pipe_is_not_a_stalled_store_and_the_claim_is_renewed(rig):
    rig.save("job", size=1 << 20)
    rig.configure(store_timeout="3s")
    exporter = rig.start("export", "job", "-", stdout=subprocess.PIPE)
    importer = rig.start("import", "-", "--as", "copy", stdin=subprocess.PIPE, bufsize=0)
    importer.stdin.write(exporter.stdout.read(8192))
    assert wait_until(lambda: claims.look(rig.store("copy")), 60)
    beat = claims.look(rig.store("copy")).beat
    time.sleep(4)
    assert claims.look(rig.store("copy")).beat != beat
    assert "a tardis command" in rig.run("rm", "copy", code=exits.HELD).stderr
    importer.communicate(exporter.stdout.read())
    assert (exporter.wait(), importer.returncode) == (0, 0)


def test_an_export_outlives_the_removal_of_its_checkpoint(rig):
    original = content(rig.save("job", size=1 << 20))
    exporter = rig.start("export", "job", "-", stdout=subprocess.PIPE)
    start = exporter.stdout.read(512)
    rig.run("rm", "job")
    (rig.root / "job.tar").write_bytes(start + exporter.stdout.read())
    assert exporter.wait() == 0
    rig.run("import", rig.root / "job.tar")
    assert content(rig.store("job").link) == original


def test_a_pipe_that_stands_still_is_given_up(rig, exported):
    rig.configure(checkpoint_timeout="1s")
    with rig.start("import", "-", stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0) as importer:
        importer.stdin.write(exported.read_bytes()[:-1500])
        assert b"stood still" in importer.stderr.read()
    assert importer.returncode == exits.FAILED
    assert_no_trace(rig)


@pytest.mark.parametrize("moment", ["before", "midway"])
@pytest.mark.parametrize("to_pipe", [False, True], ids=["file", "pipe"])
def test_export_follows_a_checkpoint_that_is_replaced(rig, monkeypatch, moment, to_pipe):
    first, export = rig.save("job"), exports.export

    def overtaken(blobs, fd, begin):
        if blobs.directory != first:
            return export(blobs, fd, begin)
        rig.save("job", id="2222")
        shutil.rmtree(first)
        if moment == "before":
            return export(blobs, fd, begin)
        begin()
        os.write(fd, b"x" * 99999 * (not to_pipe))
        raise OSError(errno.ESTALE, "Stale file handle")

    monkeypatch.setattr(exports, "export", overtaken)
    if to_pipe:
        code = exits.HELD if moment == "midway" else 0
        assert "damaged" not in rig.run("export", "job", "/dev/null", code=code).stderr
    else:
        rig.run("export", "job", rig.root / "job.tar")
        assert rig.json("import", rig.root / "job.tar", "--as", "copy")["id"] == "2222"
