"""Files that a job knows by more than their paths: by an inode number, a lease, or a name that has gone."""

import pytest

from integration.cycles import complaints, cycles
from integration.files.test_saved_files import TIMED, bind

PLACES = "/tmp", "/dev/shm", "/saved"


@pytest.fixture
def start(containerd, node, name):
    """Each container gets a new /saved, and the same /plain."""

    def options():
        node.run("mkdir", "-p", f"/var/tmp/{name}/plain")
        saved = node.sh(f"mktemp -d -p /var/tmp/{name}").stdout.strip()
        flags = [*bind(saved, "/saved"), *bind(f"/var/tmp/{name}/plain", "/plain")]
        return {"env": TIMED | {"TARDIS_SAVE_MOUNTS": "/saved"}, "flags": flags}

    yield options
    containerd.remove(name)


def moves(containerd, name, start):
    """A checkpoint that ends the job, then one that leaves it running and is restored twice."""
    yield from cycles(containerd, name, 1, **start())
    token = containerd.job(name).token()
    containerd.node.run("tardis", "checkpoint", "--leave-running", name)
    yield "ran on"
    for turn in "crashed", "crashed again":
        containerd.remove(name)
        assert containerd.start_job(name, **start()).token() == token
        yield turn


def test_sqlite_goes_on_writing(containerd, node, name, start):
    job = containerd.start_job(name, **start())
    job.do(f"""
        import sqlite3, threading
        def connect(path): return sqlite3.connect(path, 0, isolation_level=None, check_same_thread=False)
        dbs = [connect(f'{{place}}/journal') for place in {PLACES}]
        (thread := threading.Thread(target=lambda: dbs.append(connect('/tmp/of-a-thread')))).start()
        thread.join()
        for db in dbs: db.execute('create table t(n)')
        dbs.append(connect('/tmp/journal')); empty = connect('/tmp/empty')
        busy = connect('/saved/busy')
        busy.executescript('create table t(n); begin; insert into t values (1)')
        def is_locked():
            try: connect('/saved/busy').execute('begin immediate')
            except sqlite3.OperationalError as error: return 'locked' in str(error)
    """)
    for number in cycles(containerd, name, 2, **start()):
        job.do("empty.execute('create table if not exists t(n)')")
        job.do("for db in *dbs, empty: db.execute('insert into t values (1)')")
        counts = job.ask("[db.execute('select count(*) from t').fetchone()[0] for db in (*dbs, empty)]")
        assert counts == [2 * number, number, number, number, 2 * number, number]
        assert job.ask("is_locked()")
    job.do("busy.execute('commit'); busy.execute('insert into t values (2)')")
    assert job.ask("connect('/saved/busy').execute('select n from t').fetchall()") == [(1,), (2,)]
    assert complaints(node, name) == []


def test_deleted_directories_stay_deleted_and_living_ones_stay(containerd, name, start):
    job = containerd.start_job(name, **start())
    job.do(f"""
        import shutil, subprocess
        def stand_in(path):
            os.makedirs(path); return subprocess.Popen('cat', stdin=-1, cwd=path)
        tops, workers = {(*PLACES, "/plain")}, []
        for top in tops:
            workers += [stand_in(f'{{top}}/{{it}}') for it in ('run/step', 'again', 'both', 'both/inner')]
            for each in 'run', 'again', 'both': shutil.rmtree(f'{{top}}/{{each}}')
            os.mkdir(f'{{top}}/again')
    """)
    for _ in moves(containerd, name, start):
        assert job.ask("[os.listdir(top) for top in tops]") == [["again"]] * 4
        links = job.ask("[os.readlink(f'/proc/{each.pid}/cwd') for each in workers]")
        assert links[0] == "/tmp/run/step (deleted)" and all(each.endswith(" (deleted)") for each in links)


def test_a_file_that_was_published_by_a_link_is_still_that_file(containerd, node, name, start):
    job = containerd.start_job(name, **start())
    job.do(f"""
        tops, fds = {(*PLACES, "/plain")}, []
        for top in tops:
            os.mkdir(f'{{top}}/drafts'); os.mkdir(f'{{top}}/out')
            fds.append(os.open(f'{{top}}/drafts/it', os.O_RDWR | os.O_CREAT)); os.write(fds[-1], b'result')
            os.link(f'{{top}}/drafts/it', f'{{top}}/out/it'); os.remove(f'{{top}}/drafts/it')
        # As NFS keeps a deleted file for as long as it is open.
        deleted = os.open('/plain/deleted', os.O_RDWR | os.O_CREAT); os.write(deleted, token.encode())
        os.link('/plain/deleted', '/plain/.nfs' + '0' * 24); os.remove('/plain/deleted')
    """)
    for _ in moves(containerd, name, start):
        assert job.ask(
            "all(os.path.samestat(os.fstat(fd), os.stat(f'{it}/out/it')) for fd, it in zip(fds, tops))"
        )
        assert job.ask("[os.listdir(f'{top}/drafts') for top in tops]") == [[]] * 4
        assert job.ask("os.pread(deleted, 99, 0).decode()") == job.token()
        assert node.sh(f"find /var/tmp/{name}/plain -name 'link_remap*' -not -path '*/.tardis*'").stdout == ""


def test_a_file_with_no_name_yet_can_still_get_one(containerd, name, start):
    job = containerd.start_job(name, **start())
    job.do(f"""
        import mmap, tempfile
        tops = {(*PLACES, "/plain")}
        fds = [os.open(top, os.O_TMPFILE | os.O_RDWR, 0o640) for top in tops]
        for fd in fds: os.write(fd, token.encode())
        mapped = mmap.mmap(fds[0], 4)
        python = tempfile.TemporaryFile()
        scratch = open(os.open('/tmp', os.O_TMPFILE | os.O_RDWR | os.O_EXCL), 'r+b', 0)
        scratch.seek(1 << 30); scratch.write(b'end')
        mounts = lambda: sorted(line.split()[4] for line in open('/proc/self/mountinfo'))
    """)
    token, mounts = job.token(), job.ask("mounts()")
    for _ in moves(containerd, name, start):
        assert job.ask("[os.listdir(top) for top in tops], mounts()") == ([[]] * 4, mounts)
    job.do("""
        mapped[:] = token[:4].upper().encode()
        for fd, top in zip(fds, tops):
            os.write(fd, b'.')
            os.link(f'/proc/self/fd/{fd}', 'result', dst_dir_fd=os.open(top, os.O_PATH), follow_symlinks=True)
    """)
    results = [f"{token[:4].upper()}{token[4:]}.", *[f"{token}."] * 3]
    assert job.ask("[Path(top, 'result').read_text() for top in tops]") == results
    assert job.ask("{os.stat(f'{top}/result').st_mode for top in tops}") == {0o100640}
    assert job.ask("os.pread(scratch.fileno(), 9, 1 << 30), os.fstat(scratch.fileno()).st_blocks < 99") == (
        b"end",
        True,
    )


def test_a_file_with_no_name_and_a_semaphore_come_back_together(containerd, name, start):
    """Each needs a change to the same one of CRIU's images."""
    job = containerd.start_job(name, **start())
    job.do("""
        unnamed = os.open('/tmp', os.O_TMPFILE | os.O_RDWR)
        os.write(unnamed, token.encode())
        semaphore = os.eventfd(3, os.EFD_SEMAPHORE)
    """)
    token = job.token()
    for _ in moves(containerd, name, start):
        assert job.token() == token
    assert job.ask("os.eventfd_read(semaphore)") == 1
    job.do("os.link(f'/proc/self/fd/{unnamed}', 'result', dst_dir_fd=os.open('/tmp', os.O_PATH))")
    assert job.ask("Path('/tmp/result').read_text()") == token


def test_a_lease_is_kept_and_its_holder_hears_nothing(containerd, node, name, start):
    job = containerd.start_job(name, **start())
    job.do("""
        import fcntl, signal
        told = []; signal.signal(signal.SIGIO, lambda *_: told.append(1))
        def lease(path, flags=os.O_RDWR):
            os.write(fd := os.open(path, flags | os.O_CREAT), token.encode())
            return fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_WRLCK) or fd
        fds = [lease(f'{top}/leased') for top in ('/tmp', '/saved', '/plain')]
        state = lambda fd: (fcntl.fcntl(fd, fcntl.F_GETLEASE) == fcntl.F_WRLCK, os.pread(fd, 99, 0).decode())
    """)
    for _ in moves(containerd, name, start):
        assert job.ask("told, [*map(state, fds)]") == ([], [(True, job.token())] * 3)
    job.do("lease('/tmp/unreadable', os.O_WRONLY)")
    done = node.run("tardis", "checkpoint", name, check=False)
    assert done.returncode and "write lease on /tmp/unreadable" in done.stderr and job.ask("told") == []
