#!/bin/bash
# Process 1 of a node. It starts in new namespaces, assembles the node's file system and moves into it.
# usage: boot.sh SCRATCH LOWER_DIRS HOSTNAME [ro|rw HOST_PATH NODE_PATH]...
set -euo pipefail
scratch=$1 lower=$2 name=$3
shift 3
read -r host_pid _ </proc/self/stat # /proc is still the host's

cd "$scratch"
mkdir -p root upper work
mount -t overlay node -o "lowerdir=$lower,upperdir=upper,workdir=work" root
# Engines keep writable layers under these, and an overlay's upper directory cannot be on an overlay.
for dir in var/lib var/log var/tmp tmp; do
  mkdir -p "disk/$dir"
  chmod --reference="root/$dir" "disk/$dir"
  mount --bind "disk/$dir" "root/$dir"
done
cd root
mount -t proc proc proc
mount -t sysfs sysfs sys
mount -t tmpfs -o mode=755,size=1g run run
mkdir run/lock

# A /dev of its own, so that no test can reach the host's disks or add names to the host's /dev.
mount -t tmpfs -o mode=755,size=16m dev dev
mkdir dev/{pts,shm,net,mqueue}
mount -t devpts -o newinstance,ptmxmode=666,gid=5,mode=620 devpts dev/pts
mount -t tmpfs -o size=1g shm dev/shm
cp -a "$scratch"/dev/. dev

# dockerd and the kubelet write these, and no namespace confines them.
mkdir run/sysctl
for key in vm/{overcommit_memory,panic_on_oom} kernel/{panic,panic_on_oops,keys/root_max{keys,bytes}}; do
  [[ -e proc/sys/$key ]] || continue
  echo "$(<"proc/sys/$key")" >"run/sysctl/${key##*/}"
  mount --bind "run/sysctl/${key##*/}" "proc/sys/$key"
done

if [[ -e /sys/fs/cgroup/cgroup.controllers ]]; then
  mount -t cgroup2 cgroup2 sys/fs/cgroup
  # A cgroup hands controllers down only while it holds no process itself.
  mkdir sys/fs/cgroup/init
  while read -r pid; do
    ((pid == 0)) || echo "$pid" >sys/fs/cgroup/init/cgroup.procs
  done <sys/fs/cgroup/cgroup.procs
else
  mount -t tmpfs -o mode=755,size=1m cgroups sys/fs/cgroup
  while read -r _ dir type options _; do
    if [[ $type == cgroup* && $dir == /sys/fs/cgroup/* ]]; then
      mkdir ".$dir"
      mount -t "$type" -o "$options" "$type" ".$dir"
    fi
  done </proc/self/mounts
  find /sys/fs/cgroup -maxdepth 1 -type l -exec cp -P -t sys/fs/cgroup {} +
fi

while (($#)); do
  if [[ -d $2 ]]; then mkdir -p ".$3"; else install -D /dev/null ".$3"; fi
  mount --bind -o "$1" "$2" ".$3"
  shift 3
done

# runc and CRIU enter the mount namespace and land at its root, so chroot would not do.
mkdir .host
pivot_root . .host
hash -r
umount --lazy /.host
rmdir /.host
mount --make-rshared /
echo "$name" | tee /etc/hostname >/proc/sys/kernel/hostname
[[ -n $(ip link show dev lo up) ]] || ip link set lo up

echo "$host_pid"
exec tini -- sleep infinity >/dev/null 2>&1
