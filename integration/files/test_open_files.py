"""What a process holds comes back with it, and its files are from the same instant as its memory."""

import pytest

from integration.cycles import complaints, cycles, pid_of
from integration.testbed.node import wait_for


@pytest.fixture
def job(containerd, name):
    yield containerd.start_job(name)
    containerd.remove(name)


def test_a_writer_finds_its_files_as_its_memory_has_them(containerd, node, name, job):
    # Each step checks the one before, so a file from a moment too early or too late is noticed.
    job.do("""
        import mmap, threading
        os.mkdir('/data'); Path('/data/0').touch(); Path('/data/mapped').write_bytes(bytes(8))
        journal = os.open('/data/journal', os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        with open('/data/mapped', 'r+b') as file:
            mapped = mmap.mmap(file.fileno(), 8)
        steps, wrong = 0, []
        def write():
            global steps
            while not wrong:
                seen = os.fstat(journal).st_size, int.from_bytes(mapped[:]), set(os.listdir('/data'))
                if seen != (steps, steps, {'journal', 'mapped', str(steps)}):
                    wrong.append((steps, seen))
                os.rename(f'/data/{steps}', f'/data/{steps + 1}')
                steps += 1
                os.write(journal, b'.')
                mapped[:] = steps.to_bytes(8)
        writer = threading.Thread(target=write); writer.start()
    """)
    for _ in cycles(containerd, name):
        job.do("since = steps")
        wait_for(lambda: job.ask("steps > since + 10 or not writer.is_alive()"), "the writer to go on")
        assert job.ask("wrong, writer.is_alive()") == ([], True)
    assert complaints(node, name) == []


def test_open_files_keep_their_positions_and_flags(containerd, name, job):
    job.do("""
        os.mkdir('/cwd'); os.chdir('/cwd')
        reading = os.open('/image/keep.txt', os.O_RDONLY)
        changing = os.open('/image/replace.txt', os.O_RDWR)
        twin = os.dup(changing)
        appending = os.open('log', os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        directory = os.open('/image/rename-dir', os.O_RDONLY)
        renamed = os.open('/image/rename.txt', os.O_RDWR); os.rename('/image/rename.txt', 'renamed')
        os.read(reading, 1); os.write(changing, b'0')
    """)
    for number in cycles(containerd, name):
        assert job.ask("os.read(reading, 1)") == b"e"
        job.do(f"for fd in (twin, appending, renamed): os.write(fd, b'{number}')")
        assert job.ask("os.lseek(changing, 0, os.SEEK_CUR)") == number + 1
    assert job.ask("[Path(p).read_text() for p in ('/image/replace.txt', 'log', '/cwd/renamed')]") == [
        "012lace\n",
        "12",
        "12name\n",
    ]
    assert job.ask("sorted(os.listdir(directory))") == ["a.txt", "sub"]


def test_deleted_files_that_are_open_keep_their_content_and_stay_deleted(containerd, name, job):
    job.do("""
        import mmap, tempfile, zlib
        os.mkdir('/data'); os.mkdir('/gone'); os.mkdir('/gone/too')
        paths = '/data/large', '/data/sparse', '/data/reused', '/gone/too/file', '/dev/shm/deleted'
        fds = [os.open(path, os.O_RDWR | os.O_CREAT) for path in paths]
        fds += [os.open('/data', os.O_RDWR | os.O_TMPFILE), os.memfd_create('anonymous')]
        for fd in fds: os.write(fd, os.urandom(5000))
        os.write(fds[0], os.urandom(1 << 20) * 48); os.pwrite(fds[1], b'end', 6 << 30)
        mapped = mmap.mmap(fds[0], 4096)
        fds.append(os.open('/image/delete.txt', os.O_RDONLY))
        for path in (*paths, '/image/delete.txt'): os.remove(path)
        os.removedirs('/gone/too'); Path('/data/reused').write_text('another')
        def state():
            held = [(os.fstat(fd).st_size, zlib.crc32(os.pread(fd, 50 << 20, 0))) for fd in fds]
            names = [sorted(os.listdir(path)) for path in ('/', '/data', '/image', '/dev/shm')]
            return held, mapped[:16], names, Path('/data/reused').read_text()
    """)
    before = job.ask("state()")
    for _ in cycles(containerd, name):
        assert job.ask("state()") == before


def test_a_file_opened_by_a_name_that_is_gone_is_still_the_file_of_its_other_name(containerd, name, job):
    job.do("""
        os.mkdir('/data'); fd = os.open('/data/first', os.O_RDWR | os.O_CREAT)
        os.link('/data/first', '/data/second'); os.remove('/data/first')
    """)
    for number in cycles(containerd, name):
        job.do(f"os.write(fd, b'{number}')")
        assert job.ask("os.listdir('/data'), os.fstat(fd).st_nlink") == (["second"], 1)
    assert job.ask("Path('/data/second').read_text()") == "12"


def test_a_job_that_runs_on_is_left_no_file_of_crius(containerd, node, name, job):
    token = job.token()
    job.do("""
        os.mkdir('/data'); fd = os.open('/data/first', os.O_RDWR | os.O_CREAT)
        os.link('/data/first', '/data/second'); os.remove('/data/first')
    """)
    for _ in range(2):
        node.run("tardis", "checkpoint", "--leave-running", name)
        assert job.ask("os.listdir('/data')") == ["second"]
    containerd.remove(name)
    assert containerd.start_job(name).token() == token
    assert job.ask("os.listdir('/data'), os.fstat(fd).st_nlink") == (["second"], 1)


def test_locks_are_still_held(containerd, name, job):
    job.do("""
        import fcntl, struct
        TRY = fcntl.LOCK_EX | fcntl.LOCK_NB
        takers = {
            'flock': lambda file: fcntl.flock(file, TRY),
            'posix': lambda file: fcntl.lockf(file, TRY, 10, 5),
            'ofd': lambda file: fcntl.fcntl(file, fcntl.F_OFD_SETLK, struct.pack('hhqqi4x', 1, 0, 0, 0, 0)),
        }
        held = {kind: open(f'/{kind}', 'w') for kind in takers}
        for kind, take in takers.items(): take(held[kind])
        def is_free(kind):
            if not (pid := os.fork()):
                try: takers[kind](open(f'/{kind}', 'a')); os._exit(0)
                finally: os._exit(1)
            return not os.waitpid(pid, 0)[1]
    """)
    for _ in cycles(containerd, name):
        assert job.ask("[is_free(kind) for kind in takers]") == [False] * 3
    job.do("for file in held.values(): file.close()")
    assert job.ask("[is_free(kind) for kind in takers]") == [True] * 3


@pytest.mark.parametrize("kind", ["tmpfs", "bind mount"])
def test_dev_shm_keeps_its_files_and_their_mappings(containerd, node, name, kind):
    def flags():
        if kind == "bind mount":  # As in a pod, whose sandbox is new each time.
            node.run(
                "mount",
                "--mkdir",
                "-t",
                "tmpfs",
                "-o",
                "size=256m",
                "shm",
                source := f"/run/{name}-{len(node.log(name))}",
            )
            return ["--mount", f"type=bind,src={source},dst=/dev/shm,options=rbind:rw"]
        return []

    job = containerd.start_job(name, flags=flags())
    job.do("""
        import mmap
        os.mkdir('/dev/shm/dir'); Path('/dev/shm/dir/closed').write_text(token)
        Path('/dev/shm/mapped').write_bytes(b'0..')
        with open('/dev/shm/mapped', 'r+b') as file: mapped = mmap.mmap(file.fileno(), 3)
    """)
    for number in (1, 2):
        for _ in cycles(containerd, name, 1, flags=flags()):
            job.do(f"mapped[{number}] = ord('{number}')")
    assert job.ask("Path('/dev/shm/mapped').read_text()") == "012"
    assert job.ask("Path('/dev/shm/dir/closed').read_text()") == job.token()
    containerd.remove(name)


def test_pipes_sockets_and_events_keep_what_was_not_yet_read(containerd, name, job):
    job.do("""
        import select, socket, subprocess
        os.mkfifo('/fifo'); fifo = os.open('/fifo', os.O_RDWR)
        pipe, pair, event = os.pipe(), socket.socketpair(), os.eventfd(7)
        server = socket.socket(socket.AF_UNIX); server.bind('/socket'); server.listen()
        client = socket.socket(socket.AF_UNIX); client.connect('/socket'); served, _ = server.accept()
        cat = subprocess.Popen('cat', stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        ends = [
            (fifo, fifo), pipe, (pair[0].fileno(), pair[1].fileno()), (served.fileno(), client.fileno()),
            (cat.stdout.fileno(), cat.stdin.fileno()),
        ]
        poll = select.epoll(); poll.register(pipe[0], select.EPOLLIN)
        for _, end in ends: os.write(end, b'12')
    """)
    for number in cycles(containerd, name):
        assert job.ask("len(poll.poll(0))") == 1
        assert job.ask("[os.read(end, 1) for end, _ in ends]") == [b"%d" % number] * 5
        job.do("socket.socket(socket.AF_UNIX).connect('/socket'); server.accept()[0].close()")
    assert job.ask("os.eventfd_read(event)") == 7


def test_threads_a_worker_pool_and_a_zombie_carry_on(containerd, node, name, job):
    job.do("""
        import concurrent.futures, multiprocessing, signal, threading
        local, together = threading.local(), threading.Barrier(8)
        def own_secret(_):
            together.wait()
            return vars(local).setdefault('secret', os.urandom(8).hex())
        def workers_secret(_):
            all_workers.wait()
            return os.getpid(), globals().setdefault('secret', os.urandom(8).hex())
        context = multiprocessing.get_context('fork')
        all_workers = context.Barrier(3)
        pool, threads = context.Pool(3), concurrent.futures.ThreadPoolExecutor(8)
        def secrets():
            return sorted(threads.map(own_secret, range(8))), sorted(pool.map(workers_secret, range(3), 1))
        if not (zombie := os.fork()): os._exit(7)
        signal.setitimer(signal.ITIMER_REAL, 3600)
    """)
    before = job.ask("secrets()")
    assert [len(set(each)) for each in before] == [8, 3]
    for _ in cycles(containerd, name):
        assert job.ask("secrets()") == before
    assert job.ask("os.waitstatus_to_exitcode(os.waitpid(zombie, 0)[1])") == 7
    assert 0 < job.ask("signal.getitimer(signal.ITIMER_REAL)[0]") < 3600
    assert complaints(node, name) == []


def test_directories_that_come_and_go_during_the_dump_fail_nothing(containerd, node, name, job):
    # CRIU makes one for a moment. This keeps that moment up, from outside, until the container ends.
    churn = """if True:
        import itertools, os, sys
        for number in itertools.count():
            os.mkdir(f'{sys.argv[1]}/passing-{number}')
            if number >= 20: os.rmdir(f'{sys.argv[1]}/passing-{number - 20}')
    """
    job.do("Path('/tmp/kept').write_text(token)")
    other = node.spawn("python3", "-c", churn, f"/proc/{pid_of(containerd, name)}/root/tmp")
    wait_for(lambda: job.ask("len(os.listdir('/tmp')) > 10"), "the directories")
    for _ in cycles(containerd, name, 1):
        assert job.ask("Path('/tmp/kept').read_text() == token")
    other.wait()
    assert complaints(node, name) == []


def test_output_still_reaches_the_engines_log(containerd, name, job):
    def logged():
        return containerd.output(name).splitlines(keepends=True)

    lines = ["job started\n"]
    for number in cycles(containerd, name):
        out, err, reopened = (f"{word} {number}\n" for word in ("out", "err", "reopened"))
        # containerd merges the two pipes into one file in any order, so each line is a single write.
        job.do(f"os.write(1, {out.encode()}); os.write(2, {err.encode()})")
        job.do(f"Path('/dev/stdout').write_text({reopened!r})")
        lines.extend([out, err, reopened])
        wait_for(lambda: len(logged()) >= len(lines), "the output")
        assert sorted(logged()) == sorted(lines)
