#!/usr/bin/env bash
# Runs every test, installing what that takes. Those that need SocketCAN run under QEMU.
# With CANHUB_CORPUS naming a folder of public captures, the tests that read those run too.
source "$(dirname "$0")/setup.sh"

need_packages "${build_packages[@]}" can-utils mosquitto tmux systemd man-db zsh fish
command -v chromium >/dev/null || need_packages "$(grep -qs ^ID=ubuntu /etc/os-release && echo chromium-browser || echo chromium)"
need_promtool
need_python

cargo test --locked
if [[ -n ${CANHUB_CORPUS:-} ]]; then
  cargo test --locked --test suite -- --ignored corpus
fi
suite=$(cargo test --locked --test suite --no-run 2>&1 | sed -n 's/.*Executable.*(\(.*\))$/\1/p')
scripts/with-can.sh "$(realpath "$suite")" --ignored --test-threads 1 kernel
