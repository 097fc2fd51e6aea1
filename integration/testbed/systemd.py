"""A real systemd, which needs the cgroup v2 of a whole machine.

It is process 1 of a pid namespace there, so that the machine outlives its shutdown and can start it again.
"""

from integration.testbed.machine import Machine
from integration.testbed.waiting import wait_for

# Debian enables every service that it installs.
PREPARE = """
rm -r /etc/systemd/system/*.wants
systemd-machine-id-setup
systemctl --root=/ enable containerd.service
systemctl --root=/ mask getty.target ldconfig.service systemd-udev{d,-trigger}.service
systemctl --root=/ mask systemd-{hwdb,journal-catalog}-update.service
sed 's/[^ ]*/+&/g' /sys/fs/cgroup/cgroup.controllers >/sys/fs/cgroup/cgroup.subtree_control
"""
# Only process 1 joins the cgroup: one that held another process could not hand controllers down.
ENTER = """
echo 0 >"$(mktemp --directory /sys/fs/cgroup/boot-XXXXXX)/cgroup.procs"
exec unshare --cgroup sh -ec "$0"
"""
BOOT = """
umount /sys/fs/cgroup
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t tmpfs -o mode=755,size=25% run /run
cat /proc/sys/kernel/random/uuid >/run/boot_id
mount --bind /run/boot_id /proc/sys/kernel/random/boot_id
mount --make-rshared /
container=testbed exec /usr/lib/systemd/systemd --unit=multi-user.target
"""


class Systemd:
    """Stands for its machine, but `run` runs among systemd's processes."""

    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        machine.sh(PREPARE)

    def __getattr__(self, name: str):
        return getattr(self._machine, name)

    def boot(self) -> None:
        self._unshare = self._machine.spawn(
            "unshare", "--pid", "--fork", "--mount-proc", "sh", "-ec", ENTER, BOOT
        )
        wait_for(self._booted, "systemd to start its units", 600)

    def shut_down(self) -> None:
        self.run("systemctl", "poweroff", check=False)
        self._unshare.wait(600)

    def run(self, *argv: object, **options):
        pid = self._unshare.pid
        namespaces = [f"--mount=/proc/{pid}/ns/mnt", f"--pid=/proc/{pid}/ns/pid_for_children"]
        return self._machine.run("nsenter", *namespaces, *argv, **options)

    def _booted(self) -> bool:
        assert self._unshare.poll() is None, self._unshare.output()
        state = self.run("systemctl", "is-system-running", "--wait", check=False).stdout.strip()
        return state in ("running", "degraded")
