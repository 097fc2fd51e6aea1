"""Saves and restores a PyTorch training loop on a real GPU, and compares it with one that ran through.

    sudo PYTHON integration/gpu/real_check.py [GIB]

PYTHON has PyTorch, and runc and Tardis are installed. The model has GIB of frozen weights, 4 by default.
The containers get this machine's own programs. They and their store live in private namespaces.
"""

import contextlib
import fcntl
import json
import os
import select
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# It trains until its standard input names the last step.
TRAINING = """
import json, os, select, sys, torch
from torch import nn
torch.use_deterministic_algorithms(True)
torch.manual_seed(0)
token, last, losses = os.urandom(8).hex(), None, []
frozen = torch.randn(int(sys.argv[1]) << 10, 1 << 18, device="cuda")
layers = nn.Conv2d(3, 64, 3), nn.ReLU(), nn.Dropout(0.1), nn.Flatten(), nn.Linear(64 * 900, 512), nn.ReLU()
model = nn.Sequential(*layers, nn.Linear(512, 10)).cuda()
optimizer = torch.optim.Adam(model.parameters(), 1e-4)
data = torch.utils.data.TensorDataset(torch.randn(4096, 3, 32, 32), torch.randn(4096, 10))
loader = torch.utils.data.DataLoader(data, 64, shuffle=True, num_workers=2, pin_memory=True)
while len(losses) != last:
    for inputs, wanted in loader:
        wanted = wanted.cuda(non_blocking=True) + frozen[len(losses) * 7 % len(frozen), :10]
        loss = nn.functional.mse_loss(model(inputs.cuda(non_blocking=True)), wanted)
        optimizer.zero_grad(); loss.backward(); optimizer.step()
        losses.append(loss.item())
        if len(losses) == last:
            break
        if select.select([sys.stdin], [], [], 0)[0]:
            last = int(input()) or None
            print(json.dumps({"token": token, "step": len(losses)}), flush=True)
total = sum(each.view(torch.int32).sum().item() for each in frozen)
print(json.dumps({"token": token, "losses": losses, "frozen": total}), flush=True)
"""
COPYING = """
import sys, time, torch
def timed(copy):
    torch.cuda.synchronize(); began = time.monotonic(); made = copy(); torch.cuda.synchronize()
    print(time.monotonic() - began)
    return made
timed(timed(torch.ones(int(sys.argv[1]), dtype=torch.uint8, device="cuda").cpu).cuda)
"""
PATIENCE = 300


class Rig:
    """A node with Tardis's default settings, but for where it keeps its files."""

    def __init__(self, top):
        self.top, self.count = top, 0
        settings = {key: top / key for key in ("checkpoint_dir", "work_dir", "state_dir", "log_file")}
        (top / "config.toml").write_text("".join(f'{key} = "{path}"\n' for key, path in settings.items()))
        os.environ["TARDIS_CONFIG"] = str(top / "config.toml")
        for name in "etc", "tmp":
            (top / "image" / name).mkdir(parents=True)
        for name in "ld.so.cache", "passwd":
            shutil.copy(f"/etc/{name}", top / "image/etc")
        self.directories = {sys.prefix, sys.base_prefix} - {"/usr"}
        for path in map(Path, ("/bin", "/sbin", "/lib", "/lib64", "/usr")):
            if path.is_symlink():
                (top / "image" / path.name).symlink_to(path.readlink())
            elif path.exists():
                self.directories.add(str(path))

    def spec(self, command, variables):
        numbers = {
            str(each): each.stat().st_rdev for each in Path("/dev").glob("nvidia*") if not each.is_dir()
        }
        devices = {it: {"type": "c", "major": os.major(n), "minor": os.minor(n)} for it, n in numbers.items()}
        kinds = {"/proc": "proc", "/sys": "sysfs", "/dev": "tmpfs", "/dev/shm": "tmpfs"}
        variables = [f"PATH={os.defpath}", "CUBLAS_WORKSPACE_CONFIG=:4096:8", *variables]
        return {
            "ociVersion": "1.0.2",
            "root": {"path": "rootfs"},
            "process": {"user": {"uid": 0, "gid": 0}, "args": command, "env": variables, "cwd": "/"},
            "mounts": [{"destination": it, "type": kind, "source": kind} for it, kind in kinds.items()]
            + [
                {"destination": it, "source": it, "options": ["rbind", "ro"]}
                for it in sorted(self.directories)
            ],
            "linux": {
                "namespaces": [{"type": each} for each in ("pid", "network", "ipc", "uts", "mount")],
                "devices": [{"path": path, **each} for path, each in devices.items()],
                "resources": {"devices": [{"allow": True, "access": "rw", **it} for it in devices.values()]},
            },
        }

    def start(self, spec, runtime="tardis-runc"):
        """A new container with a new writable layer."""
        self.count += 1
        bundle = self.top / f"container-{self.count}"
        for name in "rootfs", "upper", "work":
            (bundle / name).mkdir(parents=True)
        options = f"lowerdir={self.top}/image,upperdir={bundle}/upper,workdir={bundle}/work"
        run("mount", "-t", "overlay", "-o", options, "overlay", bundle / "rootfs")
        (bundle / "config.json").write_text(json.dumps(spec))
        pipes = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
            "bufsize": 0,
        }
        created = subprocess.Popen([runtime, "create", "--bundle", bundle, bundle.name], **pipes)
        if created.wait(PATIENCE):
            sys.exit(f"no container was created: {created.stdout.read().decode()}")
        run(runtime, "start", bundle.name)
        return Container(bundle.name, created.stdin, created.stdout)

    def log(self, event=None):
        lines = map(json.loads, (self.top / "log_file").read_text().splitlines())
        return [each for each in lines if event in (None, each["event"])]


class Container:
    def __init__(self, id, stdin, stdout):
        self.id, self.stdin, self.stdout = id, stdin, stdout

    def ask(self, line):
        self.stdin.write(f"{line}\n".encode())
        return self.hear()

    def hear(self):
        while select.select([self.stdout], [], [], PATIENCE)[0] and (line := self.stdout.readline()):
            with contextlib.suppress(ValueError):
                return json.loads(line)
            print(f"{self.id}: {line.decode()}", end="")
        sys.exit(f"{self.id} did not answer")

    def delete(self):
        run("tardis-runc", "delete", "--force", self.id)


def run(*command, check=True):
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    if check and done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed: {done.stdout}{done.stderr}")
    return done.stdout


def check(rig, gib="4"):
    checks = json.loads(run("tardis", "doctor", "--json", check=False))["checks"]
    if not (proven := [each for each in checks if (each["check"], each["status"]) == ("gpu", "ok")]):
        sys.exit(f"`tardis doctor` has not proven a GPU: {[it for it in checks if it['status'] != 'ok']}")
    print(proven[0]["message"])

    command = [sys.executable, "-c", TRAINING, gib]
    spec = rig.spec(command, ["TARDIS_ENABLE=1", "TARDIS_JOB=training"])
    job = rig.start(spec)
    token, steps = job.ask(0)["token"], []
    for flags in ["--leave-running"], ["--leave-running"], [], []:
        time.sleep(1)
        steps.append(job.ask(0)["step"])
        run("tardis", "checkpoint", *flags, "training")
        if not flags:
            job.delete()
            job = rig.start(spec)
    last = job.ask(0)["step"] + 500
    job.ask(last)
    result = job.hear()
    job.delete()
    plain = rig.start(rig.spec(command, []))
    plain.ask(last)
    expected = plain.hear()
    plain.delete()
    if result.pop("token") != token or expected.pop("token") == token:
        sys.exit("the job started afresh")
    if result != expected:
        sys.exit("the job's losses or its weights differ from those of a run without Tardis")
    print(f"all {last} losses are equal, after checkpoints near the steps {steps} and two restores")
    report(rig)


def report(rig):
    size = rig.log("gpu.emptied")[-1]["bytes"]
    off, on = map(float, run(sys.executable, "-c", COPYING, str(size)).split())
    print(f"a plain copy of {size / 2**30:.2f} GiB takes {off:.2f}s from the GPU, and {on:.2f}s to it")
    copies = {"gpu.emptied": off, "checkpoint.succeeded": off, "gpu.filled": on, "restore.succeeded": on}
    for line in (each for each in rig.log() if each["event"] in copies):
        ratio = line["duration"] / copies[line["event"]]
        print(f"{line['event']:<22}{line['duration']:6.2f}s {ratio:5.1f}x  {line['message']}")


def in_private(work):
    """Call `work` with a `Rig`, in namespaces whose end takes every process and mount with it."""
    if os.getpid() != 1:
        with tempfile.TemporaryDirectory(dir="/var/tmp") as top:
            private = "--mount", "--net", "--pid", "--ipc", "--uts", "--fork", "--kill-child", "--mount-proc"
            command = ["unshare", *private, sys.executable, "-u", *sys.argv]
            sys.exit(subprocess.run(command, env=os.environ | {"RIG": top}).returncode)
    if child := os.fork():
        while (ended := os.wait())[0] != child:
            pass
        sys.exit(os.waitstatus_to_exitcode(ended[1]))
    fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # CRIU needs the loopback up.
    run("mount", "-t", "tmpfs", "tmpfs", "/run")
    rig = Rig(Path(os.environ["RIG"]))
    try:
        work(rig)
    finally:
        for id in run("runc", "list", "--quiet", check=False).split():
            run("runc", "delete", "--force", id, check=False)
        for line in rig.log() if (rig.top / "log_file").exists() else ():
            if line["level"] != "INFO":
                print(line["level"], line["event"], line["message"])


if __name__ == "__main__":
    in_private(lambda rig: check(rig, *sys.argv[1:]))
