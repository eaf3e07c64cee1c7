#!/usr/bin/env bash
# Runs a command as root under the distribution's kernel in QEMU, which has SocketCAN whatever this one has.
#   usage: scripts/with-can.sh COMMAND [ARGUMENT...]
# The guest sees this machine's files, and has no network but its own loopback. Its buses are
#   vcan0, vcan1   virtual, with CAN FD
#   can0, can1     emulated SJA1000 controllers on one wire, at 500 kbit/s
# It also has ISO-TP sockets, netem, slcan, and the peak_usb and gs_usb drivers for adapters that a test plays over USB/IP.
source "$(dirname "$0")/setup.sh"

[[ $(uname -m) == x86_64 ]] || fail "the CAN kernel is set up for x86-64 only"
need_packages qemu-system-x86 busybox-static cpio iproute2 kmod xz-utils zstd
modules=(virtio_pci 9pnet_virtio 9p can-raw can-isotp vcan kvaser_pci sch_tbf sch_netem slcan vhci-hcd peak_usb gs_usb)
guest=${XDG_CACHE_HOME:-$HOME/.cache}/canhub/guest-$(cksum <scripts/with-can.sh | cut -d " " -f 1)

# The packages that hold the current kernel and its modules, which distributions split in their own ways.
kernel_packages() {
  local meta=linux-image-amd64
  apt-cache show $meta &>/dev/null || meta=linux-image-generic
  apt-cache depends --recurse --important $meta | grep -E '^linux-(image|binary|modules(-extra)?)-[0-9]' | grep -v unsigned
}

build_guest() (
  local work version module
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  cd "$work"
  refresh_package_lists
  kernel_packages | xargs apt-get download -qq 2>/dev/null || fail "cannot download a kernel with apt-get"
  for package in ./*.deb; do dpkg-deb --extract "$package" unpacked; done
  [[ -d unpacked/lib/modules ]] || ln -s usr/lib unpacked/lib
  version=$(ls unpacked/lib/modules)
  depmod --basedir unpacked "$version"

  mkdir -p initramfs/{modules,host} "$guest"
  cp "$(command -v busybox)" initramfs/
  local order=100
  for module in $(modprobe --dirname unpacked --set-version "$version" --show-depends --all "${modules[@]}" |
    awk '$1 == "insmod" && !listed[$2]++ { print $2 }'); do
    case $module in *.xz) xz -dc "$module" ;; *.zst) zstd -dcq "$module" ;; *) cat "$module" ;; esac \
      >"initramfs/modules/$((order++)).ko"
  done
  cat >initramfs/init <<'INIT'
#!/busybox sh
for module in /modules/*; do /busybox insmod "$module"; done
/busybox mount -t 9p -o trans=virtio,cache=loose,msize=262144 host /host
exec /busybox switch_root /host "$job/init"
INIT
  chmod +x initramfs/init
  cp "$(find unpacked/ -name 'vmlinuz*' -type f | head -n 1)" "$guest/kernel"
  (cd initramfs && find . | cpio --create --quiet --format newc) >initramfs.cpio
  mv initramfs.cpio "$guest/"
)

[[ -f $guest/initramfs.cpio ]] || build_guest

job=$(mktemp -d)
trap 'rm -rf "$job"' EXIT
cat >"$job/init" <<INIT
#!/bin/bash
$(export -p)
mount -t proc none /proc
mount -t sysfs none /sys
mount -t devtmpfs none /dev
mkdir /dev/pts && mount -t devpts none /dev/pts
# Sockets and file locks do not work on the shared file system.
mount -t tmpfs none /run
export TMPDIR=/run
ip link set lo up
for name in vcan0 vcan1; do ip link add \$name mtu 72 type vcan && ip link set \$name up; done
for name in can0 can1; do ip link set \$name type can bitrate 500000 && ip link set \$name up; done
cd ${invoked_in@Q} && ${*@Q} </dev/null 2>&1 | cat >/dev/ttyS1
echo \${PIPESTATUS[0]} >$job/status
sync
echo b >/proc/sysrq-trigger
INIT
chmod +x "$job/init"

timeout "${CANHUB_GUEST_SECONDS:-1200}" qemu-system-x86_64 -nodefaults -no-reboot -display none \
  -accel tcg -cpu max -smp 2 -m 1536 -serial "file:$job/console" -serial stdio \
  -kernel "$guest/kernel" -initrd "$guest/initramfs.cpio" \
  -append "console=ttyS0 loglevel=3 panic=-1 mitigations=off cryptomgr.notests job=$job" \
  -virtfs local,mount_tag=host,path=/,security_model=none,multidevs=remap \
  -object can-bus,id=pair -device kvaser_pci,canbus=pair -device kvaser_pci,canbus=pair </dev/null | sed -u 's/\r$//' || true

[[ -s $job/status ]] || fail "the guest did not finish; its console says: $(tail -n 20 "$job/console")"
exit "$(<"$job/status")"
