#!/usr/bin/env bash
# Builds a Debian package for this machine's architecture, and prints its path.
#   usage: scripts/package.sh [--binary PATH] [--output DIR]
# --binary packs a program that is built already. The default DIR is target/debian.
source "$(dirname "$0")/setup.sh"
umask 022

binary= output=$target/debian
while (($#)); do
  [[ $1 =~ ^--(binary|output)$ && -n ${2:-} ]] || fail "usage: scripts/package.sh [--binary PATH] [--output DIR]"
  printf -v "${1#--}" %s "$(cd "$invoked_in" && realpath -m "$2")"
  shift 2
done

need_packages binutils dpkg-dev python3
if [[ -z $binary ]]; then
  need_packages "${build_packages[@]}"
  cargo build --release --locked --bin canhub
  binary=$target/release/canhub
fi
version=$("$binary" --version) || fail "$binary does not run; give --binary a canhub built for this machine"
version=${version#canhub }
architecture=$(dpkg --print-architecture)

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root parts=scripts/package

install -D --strip "$binary" "$root/usr/bin/canhub"
python3 -B "$parts/from_help.py" "$root/usr"
install -D -m 644 -t "$root/etc/canhub" "$parts"/etc/*
install -D -m 644 -t "$root/lib/systemd/system" "$parts"/systemd/*.service
# A drop-in, so that the sandbox is written once.
for unit in "$root"/lib/systemd/system/*.service; do
  install -D -m 644 "$parts/systemd/common.conf" "$unit.d/10-common.conf"
done
# The small build has no gateway and no console.
"$binary" gateway --help &>/dev/null || rm -r "$root"/lib/systemd/system/canhub-gateway.* "$root/etc/canhub/gateway.toml"
"$binary" console --help &>/dev/null || rm -r "$root"/lib/systemd/system/canhub-console.* "$root/etc/canhub/console.conf"
install -D -m 644 LICENSE "$root/usr/share/doc/canhub/copyright"
install -m 644 -t "$root/usr/share/doc/canhub" doc/*.*

# dpkg-shlibdeps works only beside a source package's control file, though an empty one will do.
install -D /dev/null "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O root/usr/bin/canhub 2>log) || fail "$(cat "$work/log")"
size=$(du -sk "$root" | cut -f 1)
install -D -m 755 -t "$root/DEBIAN" "$parts"/debian/{postinst,prerm,postrm}
sed -e "s/@VERSION@/$version/; s/@ARCHITECTURE@/$architecture/; s/@SIZE@/$size/" \
  -e "s/@LIBRARIES@/${libraries#*Depends=}/" "$parts/debian/control" >"$root/DEBIAN/control"
(cd "$root" && find etc -type f -printf '/%p\n' | sort >DEBIAN/conffiles)
(cd "$root" && find lib usr -type f -exec md5sum {} + | sort -k 2 >DEBIAN/md5sums)

mkdir -p "$output"
package=$output/canhub_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip -z6 --build "$root" "$package" >&2
echo "$package"
