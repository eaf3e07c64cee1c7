#!/usr/bin/env bash
# Builds canhub, installing what that takes, and runs it. This build is quick to make; `cargo install` makes a faster one.
#   usage: scripts/run.sh demo
source "$(dirname "$0")/setup.sh"

need_packages "${build_packages[@]}"
cargo build --profile quick --locked --bin canhub
cd "$invoked_in"
exec "$target/quick/canhub" "$@"
