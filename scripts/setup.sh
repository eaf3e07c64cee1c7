# Shared by the scripts beside it: installs what is missing. Source it; it leaves you in the project's folder.
set -euo pipefail
invoked_in=$PWD
cd "$(dirname "${BASH_SOURCE[0]}")/.."
target=${CARGO_TARGET_DIR:-$PWD/target}
PATH=$PATH:$HOME/.cargo/bin:/usr/sbin:/sbin

# BoringSSL, under quiche, is built with these.
build_packages=(build-essential cmake git libclang-dev)

fail() {
  echo "$(basename "$0"): $*" >&2
  exit 1
}

as_root() {
  if ((EUID == 0)); then "$@"; else
    command -v sudo >/dev/null || fail "this needs root and there is no sudo; run as root: $*"
    sudo "$@"
  fi
}

refresh_package_lists() {
  [[ -n ${lists_are_fresh:-} ]] || as_root apt-get update -qq >&2
  lists_are_fresh=1
}

# usage: need_packages DEBIAN_PACKAGE...
need_packages() {
  if ! command -v apt-get >/dev/null; then
    echo "This system has no apt. If the next step fails, install its equivalents of: $*" >&2
    return
  fi
  local package missing=()
  for package; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  echo "Installing ${missing[*]}" >&2
  refresh_package_lists
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

# Makes an environment with the Python programs that the tests talk to, and names it in CANHUB_PYTHON.
need_python() {
  local home=$target/python wanted=tests/python/requirements.txt
  if ! cmp -s "$wanted" "$home/installed.txt"; then
    need_packages python3 python3-venv
    python3 -m venv "$home"
    "$home/bin/pip" install --quiet --requirement "$wanted" >&2
    cp "$wanted" "$home/installed.txt"
  fi
  export CANHUB_PYTHON=$home/bin/python
}

# Puts promtool on the PATH. Its package is unpacked and not installed, which would start a server.
need_promtool() {
  local home=$target/promtool package=promtool
  PATH=$PATH:$home/usr/bin
  command -v promtool >/dev/null && return
  command -v apt-get >/dev/null || fail "the tests need promtool, from Prometheus"
  refresh_package_lists
  apt-cache show $package 2>/dev/null | grep -q ^Filename || package=prometheus
  mkdir -p "$home"
  (cd "$home" && apt-get download -qq $package 2>/dev/null && dpkg-deb --extract ./*.deb . && rm ./*.deb)
}

command -v cargo >/dev/null || fail "Rust is not installed; get it with rustup"
