"""Steps and questions that many tests share."""

import contextlib
import textwrap

STORE = "/var/lib/tardis/checkpoint"
STATE = "/var/lib/tardis/state"


def checkpoint(containerd, id):
    """Checkpoint a container through its engine, delete it, and return its exit code."""
    containerd.ctr("tasks", "checkpoint", id)
    containerd.wait_stopped(id)
    return containerd.remove(id)


def generations(node, job, store=STORE, namespace="default"):
    home = node.path(f"{store}/{namespace}/.jobs/{job}")
    return sorted(path.name for path in home.glob("gen-*") if path.is_dir())


def events(node, id):
    return [line["event"] for line in node.log(id)]


def reasons(node, id, event):
    return [line["reason"] for line in node.log(id, event)]


def create(containerd, id, env=None, **options):
    """Try to run the standard job, and return what ctr said."""
    flags = [*containerd.job_flags(id), *options.pop("flags", [])]
    made = containerd.run(id, env={"TARDIS_ENABLE": 1, **(env or {})}, flags=flags, check=False, **options)
    if made.returncode:
        containerd.remove(id)
    return made


def agent_pid(node):
    return node.log(event="agent.started")[-1]["pid"]


@contextlib.contextmanager
def full_disk(node, directory):
    """Inside this block the small file system at `directory` has no byte left."""
    node.sh(f"cat /dev/zero >{directory}/filler", check=False)
    try:
        yield
    finally:
        node.run("rm", f"{directory}/filler")


@contextlib.contextmanager
def patched(node, module, code):
    """Inside this block each Python of Tardis's that imports `module` runs `code` at its end."""
    [path] = node.path("/opt/tardis/lib").glob(f"python3*/site-packages/{module.replace('.', '/')}.py")
    original = path.read_text()
    path.write_text(f"{original}\n{textwrap.dedent(code)}\n")
    try:
        yield
    finally:
        path.write_text(original)


def metrics(node):
    return node.run(
        "curl", "--silent", "--max-time", "30", "http://127.0.0.1:9479/metrics", check=False
    ).stdout


def files_of(job):
    """The names, modes and content of the image's samples and of /new*, as the job sees them."""
    return job.ask("""sorted(
        (str(p), p.lstat().st_mode, p.is_file() and p.read_text())
        for p in [*Path('/image').rglob('*'), *Path('/').glob('new*')]
    )""")


def change_files(job):
    job.do("""
        import shutil
        Path('/new').write_text('new'); Path('/image/replace.txt').write_text('changed')
        os.remove('/image/delete.txt'); shutil.rmtree('/image/delete-dir'); os.chmod('/image/keep.txt', 0o600)
    """)
