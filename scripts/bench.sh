#!/usr/bin/env bash
# Runs the benchmark, installing what that takes. Give it a quiet machine with two CPUs or more.
#   usage: scripts/bench.sh [--quick] [--help] ...
source "$(dirname "$0")/setup.sh"

need_packages "${build_packages[@]}" mosquitto nats-server
need_python

BENCH_INVOKED_IN=$invoked_in exec cargo bench --locked --bench bench -- "$@"
