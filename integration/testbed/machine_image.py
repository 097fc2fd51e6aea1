"""What a virtual machine boots from: a kernel, and a disk that holds what a node has, plus NFS."""

from pathlib import Path

from integration.testbed import debian
from integration.testbed.cache import cached
from integration.testbed.node import Node, builder, venv_layer

PACKAGES = ["qemu-system-x86", "linux-image-cloud-amd64", "nfs-kernel-server", "util-linux-extra"]

# Unpacked, not installed: their scripts would spend a minute on services and an initrd that go unused.
UNPACK = """
mkdir -p /var/lib/apt/lists/partial /var/lib/dpkg
mv /tmp/status /var/lib/dpkg/
apt-get -qq update
apt-get -qq -y install --download-only --no-install-recommends "$@"
for package in /var/cache/apt/archives/*.deb; do dpkg-deb --extract "$package" /out; done
depmod --basedir /out/usr "$(ls /out/usr/lib/modules)"
"""

MAKE_DISK = """
version=$(ls /usr/lib/modules)
cp "$(find /boot /usr/lib/modules -type f -name 'vmlinuz*' | head -1)" /out/kernel

mkdir -p /tmp/initrd/{bin,dev,root,modules}
cd /tmp/initrd
cp /usr/bin/busybox bin/
modprobe --set-version "$version" --show-depends --all virtio_pci virtio_blk ext4 |
  awk '$1 == "insmod" && !seen[$2]++ { print 100 + NR, $2 }' |
  while read -r order module; do busybox xzcat "$module" >"modules/$order.ko"; done
mv /tmp/init init
find . | busybox cpio -o -H newc >/out/initrd

mount --bind / /mnt
mke2fs -q -t ext4 -d /mnt /out/disk 12G
"""

INIT = """\
#!/bin/busybox sh
busybox mount -t devtmpfs dev /dev
for module in /modules/*.ko; do busybox insmod "$module"; done
busybox mount -t ext4 -o noinit_itable /dev/vda /root
busybox mount --move /dev /root/dev
busybox tar -C /root -xf /root/dev/vdb
exec busybox switch_root /root /usr/bin/tini -- /bin/bash /start.sh
"""


def packages_layer() -> Path:
    """QEMU, a kernel and the NFS tools, as a layer over the Debian root."""

    def build(layer: Path) -> None:
        with builder({layer: "/out"}) as node:
            node.write("/tmp/status", (debian.root() / "var/lib/dpkg/status").read_bytes())
            node.run("bash", "-ec", UNPACK, "unpack", *PACKAGES, timeout=1500)

    return cached("machine-packages", (debian.root(), PACKAGES, UNPACK), build)


def boot_files() -> Path:
    """A directory with `kernel`, `initrd` and `disk`. A tar file on the second drive brings /start.sh."""
    layers = [packages_layer(), venv_layer()]

    def build(directory: Path) -> None:
        with Node("disk", {directory: "/out"}, layers=layers, tardis=False) as node:
            node.write("/tmp/init", INIT, 0o755)
            node.sh(MAKE_DISK, timeout=1500)

    return cached("machine-disk", (layers, MAKE_DISK, INIT), build)
