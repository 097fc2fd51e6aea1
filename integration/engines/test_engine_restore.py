"""An engine's own `restore`, and checkpoints that were put at the job's path by hand."""

import pytest

from integration.scenes import STORE, generations, reasons
from integration.testbed.bundle import Bundle

WORK = {"TARDIS_WORKDIR_CONTAINER_PATH": "/work"}


def checkpointed(node, name, *flags, runtime="tardis-runc", env=None):
    """A bundle with an empty writable layer, and the token of the job that ran in it and wrote /new."""
    bundle = Bundle(node, name, env)
    bundle.detach()
    token = bundle.job.token()
    bundle.job.do("Path('/new').write_text('new')")
    node.run(runtime, "checkpoint", *flags, name)
    bundle.runc("delete", "--force", name)
    bundle.renew_layer()
    return bundle, token


def test_ctr_restores_a_live_container_from_the_jobs_checkpoint(containerd, node, name):
    job = containerd.start_job(name, WORK)
    token = job.token()
    job.do("Path('/new').write_text('new'); os.remove('/image/delete.txt'); result = open('result', 'w')")
    containerd.ctr("containers", "checkpoint", "--task", "--image", name, f"saved/{name}", check=False)
    containerd.wait_stopped(name)
    containerd.remove(name)

    restore = node.spawn("ctr", "containers", "restore", "--live", name, f"saved/{name}")
    assert job.token() == token, restore.output()
    assert job.ask("Path('/new').read_text(), os.path.exists('/image/delete.txt')") == ("new", False)
    job.do("result.write('42'); result.close()")
    assert node.path(f"/var/lib/tardis/work/default/{name}/result").read_text() == "42"
    job.exit(0)
    containerd.wait_stopped(name)
    containerd.remove(name)
    assert generations(node, name) == []


@pytest.mark.parametrize("path", ["/var/tmp/{name}", STORE + "/runc/{name}"], ids=["left empty", "the job's"])
def test_runc_restore_gets_the_jobs_checkpoint_with_its_files(node, name, path):
    bundle, token = checkpointed(node, name, f"--image-path=/var/tmp/{name}")
    bundle.detach("restore", "--detach", "--image-path", path.format(name=name))
    assert (bundle.job.token(), bundle.job.ask("Path('/new').read_text()")) == (token, "new")
    bundle.runc("delete", "--force", name)


def test_runc_restore_of_its_own_images_gets_the_claim_and_the_work_directory(node, name):
    images = f"/var/tmp/bundles/{name}/images"
    bundle, token = checkpointed(node, name, f"--image-path={images}", runtime="runc", env=WORK)
    node.run("tardis-hook-workdir", "remove", "--bundle", bundle.path)
    bundle.detach("restore", "--detach", "--image-path=images")
    assert (bundle.job.token(), bundle.job.ask("os.getcwd()")) == (token, "/work")

    Bundle(node, f"{name}-2", {"TARDIS_JOB": name}).detach(check=False)
    assert reasons(node, f"{name}-2", "create.refused") == ["claim_held"]
    bundle.runc("delete", "--force", name)


def test_runc_restore_never_starts_afresh_nor_drops_the_files(node, name):
    bundle, token = checkpointed(node, name)
    node.sh(
        f"cp -aL {STORE}/runc/{name} /var/tmp/{name}; rm -r {STORE}/runc/{name} {STORE}/runc/.jobs/{name}"
    )
    said = bundle.detach("restore", "--detach", "--image-path=/var/tmp/none", check=False)
    assert said.returncode == 1 and f"the job runc/{name} has no checkpoint" in said.stderr
    said = bundle.detach("restore", "--detach", f"--image-path=/var/tmp/{name}", check=False)
    assert said.returncode == 1 and f"Copy it to {STORE}/runc/{name}" in said.stderr
    assert bundle.status() is None

    node.run("cp", "-a", f"/var/tmp/{name}", f"{STORE}/runc/{name}")
    bundle.detach()
    assert (bundle.job.token(), bundle.job.ask("Path('/new').read_text()")) == (token, "new")
    bundle.runc("delete", "--force", name)


@pytest.mark.parametrize("ending", ["exit", "checkpoint"])
@pytest.mark.parametrize("source", ["a copied generation", "plain runc"])
def test_a_real_directory_at_the_jobs_path_restores(node, name, source, ending):
    path, copied = f"{STORE}/runc/{name}", source == "a copied generation"
    if copied:
        bundle, token = checkpointed(node, name, env={"TARDIS_JOB": f"{name}-old"})
        node.run("cp", "-rL", f"{path}-old", path)
        with bundle.editing() as config:
            config["process"]["env"].append("TARDIS_JOB=")
    else:
        bundle = Bundle(node, name, runtime="runc")
        bundle.detach()
        token = bundle.job.token()
        bundle.runc("checkpoint", "--image-path", path, name)
        bundle.runtime = "tardis-runc"

    run = bundle.foreground()
    assert (bundle.job.token(), bundle.job.ask("os.path.exists('/new')")) == (token, copied)
    assert bool(node.log(name, "restore.no_manifest")) != copied
    if ending == "checkpoint":
        node.run("tardis", "checkpoint", name)
        run.wait()
        assert generations(node, name, namespace="runc") == [node.path(path).readlink().name]
        run = bundle.foreground()
        assert bundle.job.token() == token
    bundle.job.exit(0)
    assert run.wait() == 0
    assert not node.path(path).exists() and generations(node, name, namespace="runc") == []
