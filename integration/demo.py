"""`./run demo`: a job under containerd is checkpointed, deleted and created again, and carries on."""

import shlex
import sys

from integration.testbed.containerd import Containerd
from integration.testbed.node import Node, wait_for

COUNTER = """
import itertools, os, time
token = os.urandom(4).hex()
for count in itertools.count(1):
    with open("/progress", "a") as file:
        file.write(".")
    print(f"token {token}, count {count}, {os.path.getsize('/progress')} bytes in /progress", flush=True)
    time.sleep(0.3)
"""


class Show:
    def __init__(self, containerd: Containerd) -> None:
        self.containerd, self.shown = containerd, 0

    def start(self) -> None:
        print("$ ctr run -d --runc-binary tardis-runc --env TARDIS_ENABLE=1 python counter")
        self.containerd.run("counter", ["python3", "-c", COUNTER], {"TARDIS_ENABLE": 1})

    def ctr(self, *words: str) -> None:
        print(f"$ ctr {shlex.join(words)}")
        self.containerd.ctr(*words)

    def output(self, more: int) -> list[str]:
        """Print what the job has said since last time, once that is `more` lines."""
        wait_for(lambda: len(self._lines()) >= self.shown + more, "the job's output")
        new = self._lines()[self.shown :]
        self.shown += len(new)
        print("".join(f"    {line}\n" for line in new), end="")
        return new

    def _lines(self) -> list[str]:
        return self.containerd.output("counter").split("\n")[:-1]


def containerd_demo() -> int:
    print("Starting containerd on a throwaway node. The host's containers and settings are not touched.")
    with Node("demo") as node:
        show = Show(Containerd(node).start())
        show.containerd.load("python")
        print("\nThis job keeps a random token and a count in memory, and grows a file in its root:")
        show.start()
        before = show.output(4)
        print("\nCheckpoint it, and delete the container with all its files:")
        show.ctr("tasks", "checkpoint", "counter")
        show.containerd.wait_stopped("counter")
        before += show.output(0)
        show.ctr("tasks", "delete", "counter")
        show.ctr("containers", "delete", "counter")
        print("\nCreate it again, with the same command:")
        show.start()
        after = show.output(4)
        token, count = before[-1].split()[1], len(before) + 1
        if after[0] != f"token {token} count {count}, {count} bytes in /progress":
            print(f"\nThe job did not carry on. Tardis's log:\n{node.log_text()}", file=sys.stderr)
            return 1
    print("\nThe same token, the next count and the same file: the job carried on.")
    return 0


def main(arguments: list[str]) -> int:
    sys.stdout.reconfigure(line_buffering=True)
    if arguments in ([], ["containerd"]):
        return containerd_demo()
    if arguments == ["kubernetes"]:
        from integration import demo_kubernetes

        return demo_kubernetes.main()
    print("usage: ./run demo [containerd|kubernetes]", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
