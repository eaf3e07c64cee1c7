#!/usr/bin/env bash
# Builds canhub, installing what that takes, and runs it.
#   usage: scripts/run.sh demo
source "$(dirname "$0")/setup.sh"

need_packages "${build_packages[@]}"
cargo build --release --locked --bin canhub
cd "$invoked_in"
exec "$target/release/canhub" "$@"
