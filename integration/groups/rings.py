"""Forming a ring of standard jobs, and asking whether it is whole."""

from pathlib import Path

from integration.testbed.node import wait_for

SOURCE = Path(__file__).with_name("ring.py").read_text()


class Ring:
    def __init__(self, jobs, beyond, ports=None):
        """`beyond` is any address to which the jobs have a route. Each job's listener is its `server`."""
        self.jobs, ports = jobs, ports or [7000] * len(jobs)
        for job, port in zip(jobs, ports, strict=True):
            job.do(f"{SOURCE}\nserver = socket.create_server(('', {port}))", 120)
        self.addresses = [job.ask(f"own_address({beyond!r})") for job in jobs]
        for number, job in enumerate(jobs):
            job.do(f"ring['out'] = socket.create_connection({self.addresses[number - 1], ports[number - 1]})")
        for job in jobs:
            job.do("begin(server)")
        self.tokens = [job.token() for job in jobs]

    def counts(self, timeout=60):
        return [job.ask("ring['received']", timeout) for job in self.jobs]

    def goes_round(self, timeout):
        """False if a connection has broken. Raises TimeoutError unless each member gets a new message."""
        sent = [job.ask("ring['sent']", timeout) for job in self.jobs]

        def is_broken():
            assert [it.read_text() for job in self.jobs if (it := job.control / "wrong").exists()] == []
            return any(job.ask("ring['broken']", timeout) for job in self.jobs)

        def have_come():
            return all(map(int.__gt__, self.counts(timeout), sent[1:] + sent[:1]))

        wait_for(lambda: is_broken() or have_come(), "messages to go round the ring", timeout)
        return not is_broken()

    def check(self, timeout=120):
        """Returns how many messages each member had when it first answered."""
        assert [job.token(timeout) for job in self.jobs] == self.tokens, "a member started afresh"
        before = self.counts()
        assert self.goes_round(60), [job.ask("ring['broken']") for job in self.jobs]
        return before
