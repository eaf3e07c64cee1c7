#!/usr/bin/env bash
# Counts the agent's system calls for each frame with strace, under a real kernel in QEMU, with a hub on QUIC.
#   usage: scripts/syscalls.sh [--binary PATH]     PATH skips the build
# strace and emulation slow the agent, which enlarges its batches. The rows with single frames are the worst case.
source "$(dirname "$0")/setup.sh"

if [[ $# == 0 ]]; then
  need_packages "${build_packages[@]}"
  cargo build --release --locked --bin canhub
  binary=$target/release/canhub
elif [[ $# == 2 && $1 == --binary ]]; then
  binary=$(cd "$invoked_in" && realpath -e -- "$2") || fail "--binary takes the path of canhub"
else
  fail "usage: scripts/syscalls.sh [--binary PATH]"
fi
if [[ -z ${in_guest:-} ]]; then
  need_packages strace can-utils
  in_guest=1 exec scripts/with-can.sh "$PWD/scripts/syscalls.sh" --binary "$binary"
fi

work=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null || true' EXIT

# usage: await TEXT FILE
await() {
  local deadline=$((SECONDS + 60))
  until grep -qs "$1" "$2"; do
    ((SECONDS < deadline)) || fail "$2 never has \"$1\": $(tail "$work"/*.err)"
    sleep 0.2
  done
}

# usage: count TITLE FRAMES COMMAND...     Counts on the agent's main thread while the command runs.
count() {
  # Where the guest's clock needs a system call, a real machine's does not.
  strace -c -U name,calls,errors -S calls -e 'trace=!clock_gettime' -o "$work/counts" -p "$agent" 2>"$work/strace.err" &
  local tracer=$!
  await attached "$work/strace.err"
  "${@:3}" || fail "${*:3} failed: $(tail "$work"/*.err)"
  kill $tracer
  wait $tracer || true
  rm "$work/strace.err"
  echo "$1, $2 frames"
  awk -v frames="$2" '$2 ~ /^[0-9]+$/ && $2 >= frames / 1000 {
    printf "  %-16s %7.3f a frame, %6.3f failing\n", $1, $2 / frames, $3 / frames }' "$work/counts"
}

# usage: read_bus FRAMES BURST GAP_MS
read_bus() {
  # The reader has shown that it is there before the count begins, and shows the last frame before it ends.
  "${client[@]}" dump --format log rig/vcan0 >"$work/read" 2>"$work/reader.err" &
  local reader=$!
  until grep -qs 001# "$work/read"; do
    kill -0 $reader || fail "the reader has ended: $(cat "$work/reader.err")"
    cansend vcan0 001#
    sleep 0.2
  done
  count "Reading vcan0, $2 at a time every $3 ms" "$1" generate "$@"
  (($(grep -c 123# "$work/read") == $1)) || fail "frames were lost: $(tail "$work"/*.err)"
  kill $reader
  wait $reader || true
  rm "$work/read"
}

generate() {
  cangen vcan0 -I 123 -L 8 -D i -n "$1" -c "$2" -g "$3" && cansend vcan0 002# && await 002# "$work/read"
}

# usage: inject BUS FRAMES GAP_MS     The player fails unless every frame is confirmed.
inject() {
  awk -v frames="$2" -v gap="$3" 'BEGIN {
    for (i = 0; i < frames; i++) printf "(%.6f) can0 123#%016X\n", 1 + i * gap / 1000, i }' >"$work/play.log"
  count "Injecting into $1, $3 ms apart" "$2" "${client[@]}" play "rig/$1" "$work/play.log"
}

"$binary" hub --state-dir "$work/hub" --listen "unix://$work/hub.sock" --listen quic://127.0.0.1:0 2>"$work/hub.err" &
await "listening on quic" "$work/hub.err"
url=$(grep -o "quic://[^ ]*" "$work/hub.err" | head -n 1)
client=("$binary" client --connect "$url" --state-dir "$work/client")
"$binary" admin --connect "unix://$work/hub.sock" acl add '*' '*/*' rw >/dev/null
"$binary" agent --connect "$url" --state-dir "$work/agent" --name rig --max-frame-age 10000 vcan0 can0 2>"$work/agent.err" &
agent=$!
await "registered with" "$work/agent.err"

read_bus 6400 64 50
read_bus 200 1 50
inject vcan0 6400 0
inject can0 1600 0
inject vcan0 200 50
inject can0 200 50
