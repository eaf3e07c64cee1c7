#!/usr/bin/env bash
# Runs every test, installing what that takes. Those that need SocketCAN run under QEMU.
# With CANHUB_CORPUS naming a folder of public captures, the tests that read those run too.
source "$(dirname "$0")/setup.sh"

need_packages "${build_packages[@]}" can-utils mosquitto tshark tmux systemd man-db zsh fish
# Ubuntu has Chromium only as a snap, which is left to its user.
command -v chromium >/dev/null || grep -qs ^ID=ubuntu /etc/os-release || need_packages chromium
need_promtool
need_python

cargo test --locked
if command -v chromium >/dev/null; then
  cargo test --locked --test suite -- --ignored --test-threads 1 shipping::page console::page
else
  echo "The tests of the status page and the console stay ignored, because there is no chromium on the PATH." >&2
fi
if [[ -n ${CANHUB_CORPUS:-} ]]; then
  cargo test --locked --lib --test suite -- --ignored corpus
fi
suite=$(cargo test --locked --test suite --no-run --color never 2>&1 | sed -n 's/.*Executable.*(\(.*\))$/\1/p')
scripts/with-can.sh "$(realpath "$suite")" --ignored --test-threads 1 kernel
