"""Runs in a virtual machine and does what `Machine` asks: one Python literal a line, on a serial port."""

import ast
import os
import select
import subprocess
import tempfile
from pathlib import Path

commands: dict[int, tuple] = {}


def start(argv: list[str], env: dict[str, str], input: bytes, log: str | None) -> int:
    stdin, stdout, stderr = (tempfile.TemporaryFile("a+b", buffering=0) for _ in range(3))  # noqa: SIM115
    if log:
        Path(log).parent.mkdir(parents=True, exist_ok=True)
        stdout = stderr = Path(log).open("a+b")  # noqa: SIM115
    stdin.write(input)
    stdin.seek(0)
    process = subprocess.Popen(
        argv, env=env, stdin=stdin, stdout=stdout, stderr=stderr, start_new_session=True
    )
    commands[process.pid] = process, stdout, stderr
    return process.pid


def wait(pid: int, timeout: float) -> int | None:
    process = commands[pid][0]
    if process.poll() is None:
        pidfd = os.pidfd_open(pid)
        select.select([pidfd], [], [], timeout)
        os.close(pidfd)
    return process.poll()


def kill(pid: int, number: int) -> None:
    commands[pid][0].send_signal(number)


def output(pid: int) -> list[str]:
    descriptors = dict.fromkeys(file.fileno() for file in commands[pid][1:])
    return [os.pread(fd, os.fstat(fd).st_size, 0).decode(errors="surrogateescape") for fd in descriptors]


def forget(pid: int) -> None:
    del commands[pid]


def path(name: str, method: str, args: list, options: dict) -> object:
    value = getattr(Path(name), method)(*args, **options)
    if method in ("iterdir", "glob", "rglob"):
        return [str(found) for found in value]
    return str(value) if isinstance(value, Path) else value


def main() -> None:
    functions = {function.__name__: function for function in (start, wait, kill, output, forget, path)}
    [port] = Path("/dev").glob("vport*p1")
    descriptor = os.open(port, os.O_RDWR)
    with open(descriptor, closefd=False) as requests, open(descriptor, "w", closefd=False) as answers:
        print(ascii(("ready", None)), file=answers, flush=True)
        for line in requests:
            name, args = ast.literal_eval(line)
            try:
                answer = "value", functions[name](*args)
            except OSError as error:
                answer = "error", (error.errno, error.strerror, error.filename and str(error.filename))
            print(ascii(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
