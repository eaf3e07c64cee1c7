#!/bin/sh
# Cargo's RUSTC_WORKSPACE_WRAPPER: adds coverage to our crate alone, so that no dependency is built again.
exec "$@" --cfg fuzzing -C opt-level=1 -C passes=sancov-module \
  -C llvm-args=-sanitizer-coverage-level=3 \
  -C llvm-args=-sanitizer-coverage-inline-8bit-counters \
  -C llvm-args=-sanitizer-coverage-pc-table \
  -C llvm-args=-sanitizer-coverage-trace-compares
