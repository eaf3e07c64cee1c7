#!/usr/bin/env bash
# Fuzzes every parser and protocol core, or those named, side by side with libFuzzer on stable Rust.
#   usage: scripts/fuzz.sh [--seconds N] [TARGET]...     N is 600 unless given
# Logs, findings and what each target has learnt stay in target/fuzz. Once a finding is fixed, copy it to
# tests/fuzz/seeds/TARGET, where `cargo test` replays it.
source "$(dirname "$0")/setup.sh"

seconds=600
if [[ ${1:-} == --seconds ]]; then
  [[ ${2:-} =~ ^[1-9][0-9]*$ ]] || fail "--seconds takes a whole number above 0"
  seconds=$2
  shift 2
fi

need_packages "${build_packages[@]}"
fuzzer=$(RUSTC_WORKSPACE_WRAPPER=$PWD/tests/fuzz/instrument.sh \
  cargo build --locked --features fuzz --test fuzz --message-format json-render-diagnostics |
  sed -n 's/.*"executable":"\([^"]*\/fuzz-[^"/]*\)".*/\1/p')
known=$("$fuzzer")
(($#)) || set -- $known
for name; do
  grep -qxF -- "$name" <<<"$known" || fail "there is no target '$name'; choose from:" $known
done

declare -A running
trap 'kill "${running[@]}" 2>/dev/null || true' EXIT
for name; do
  home=$target/fuzz/$name
  mkdir -p "$home/corpus"
  CANHUB_FUZZ_TARGET=$name nice -n 19 "$fuzzer" -max_total_time="$seconds" -max_len=4200 -len_control=20 -timeout=120 \
    -rss_limit_mb=1024 -print_final_stats=1 -artifact_prefix="$home/" \
    "$home/corpus" "tests/fuzz/seeds/$name" >"$home/log" 2>&1 &
  running[$name]=$!
done

failures=0
printf '%-16s %12s  %s\n' target executions result
for name; do
  log=$target/fuzz/$name/log result=ok
  wait "${running[$name]}" || result="FAILED, see $log" failures=$((failures + 1))
  unset "running[$name]"
  printf '%-16s %12s  %s\n' "$name" "$(sed -n 's/^stat::number_of_executed_units: *//p' "$log")" "$result"
done
((failures == 0)) || fail "$failures targets failed; to replay one: CANHUB_FUZZ_TARGET=NAME $fuzzer FILE"
