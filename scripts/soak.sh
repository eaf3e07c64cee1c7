#!/usr/bin/env bash
# Churns agents and clients on all four transports under load, on loopback, and fails unless the hub's memory,
# threads and descriptors stay flat.
#   usage: scripts/soak.sh [--seconds N] [--binary PATH]     N is 300 unless given; PATH skips the build
source "$(dirname "$0")/setup.sh"

seconds=300 binary=
while (($#)); do
  case $1 in
    --seconds) seconds=${2:-} ;;
    --binary) binary=$(cd "$invoked_in" && realpath -e -- "${2:-}") || fail "--binary takes the path of canhub" ;;
    *) fail "usage: scripts/soak.sh [--seconds N] [--binary PATH]" ;;
  esac
  shift 2 || fail "$1 needs a value"
done
[[ $seconds =~ ^[1-9][0-9]*$ ]] && ((seconds >= 20)) || fail "--seconds takes a whole number, 20 or more"
if [[ -z $binary ]]; then
  need_packages "${build_packages[@]}"
  cargo build --release --locked --bin canhub
  binary=$target/release/canhub
fi

work=$(mktemp -d)
clean_up() {
  kill $(jobs -p) 2>/dev/null || true
  wait
  rm -rf "$work"
}
trap clean_up EXIT

schemes=(quic tls tcp unix)
declare -A url

start_hub() {
  "$binary" hub --state-dir "$work/hub" --listen "unix://$work/hub.sock" \
    --listen quic://127.0.0.1:0 --listen tls://127.0.0.1:0 --listen tcp://127.0.0.1:0 2>"$work/hub.log" &
  hub=$!
  local scheme deadline=$((SECONDS + 30))
  for scheme in "${schemes[@]}"; do
    until url[$scheme]=$(grep -so "listening on $scheme://[^ ]*" "$work/hub.log" | cut -d' ' -f3); do
      ((SECONDS < deadline)) || fail "the hub does not start: $(cat "$work/hub.log")"
      sleep 0.1
    done
  done
}

admin() {
  "$binary" admin --connect "${url[unix]}" "$@"
}

# usage: peer SECONDS SIGNAL agent|client SCHEME ARGUMENT...     Run it as a job; it ends on the signal at the latest.
peer() {
  exec timeout --foreground --signal "$2" "$1" \
    "$binary" "$3" --connect "${url[$4]}" --state-dir "$work/$3-$4" "${@:5}" 2>>"$work/peers.log"
}

await_status() {
  local deadline=$((SECONDS + 30))
  until [[ $(admin status) == *"$1"* ]]; do
    ((SECONDS < deadline)) || fail "the hub never has $1: $(tail "$work/peers.log")"
    sleep 0.1
  done
}

# One agent for each transport plays 2,000 frames a second to a reader on another, from start to end.
start_load() {
  local index scheme
  awk 'BEGIN { for (i = 0; i < 2000; i++) printf "(1.%06d) can0 %03X#%016X\n", i * 500, i, i }' >"$work/load.log"
  for scheme in "${schemes[@]}"; do
    peer $((seconds + 300)) TERM agent "$scheme" --name "load-$scheme" "can0=replay:$work/load.log" can1=virtual &
  done
  await_status "interfaces: 8"
  for index in 0 1 2 3; do
    peer $((seconds + 300)) TERM client "${schemes[index]}" dump "load-${schemes[(index + 1) % 4]}/can0" >/dev/null &
  done
  await_status "clients 4"
}

# On each transport an agent and four clients come and go. In every other round, those cut short say no goodbye.
churn() {
  local signal=TERM scheme visitors=()
  ((round % 2)) && signal=KILL
  for scheme in "${schemes[@]}"; do
    peer 1 $signal agent "$scheme" --name "visitor-$scheme" can0=sim &
    visitors+=($!)
  done
  sleep 0.3
  for scheme in "${schemes[@]}"; do
    peer 1 $signal client "$scheme" dump "visitor-$scheme/can0" >/dev/null &
    visitors+=($!)
    peer 1 $signal client "$scheme" --reliable dump "load-$scheme/can0" >/dev/null &
    visitors+=($!)
    (peer 20 KILL client "$scheme" dump --count 200 load-quic/can0 >/dev/null) && echo "read $scheme" >>"$work/done" &
    visitors+=($!)
    (peer 20 KILL client "$scheme" --reliable send load-tls/can1 123#11 456##122) && echo "wrote $scheme" >>"$work/done" &
    visitors+=($!)
  done
  wait "${visitors[@]}" || true
}

sample() {
  local status descriptors=("/proc/$hub/fd/"*)
  status=$(cat "/proc/$hub/status") && [[ $status == *VmRSS* ]] || fail "the hub has died: $(tail "$work/hub.log")"
  printf '%8d %10d %8d %12d %12d\n' $((SECONDS - start)) "$(awk '/^VmRSS/ { print $2 }' <<<"$status")" \
    "$(awk '/^Threads/ { print $2 }' <<<"$status")" ${#descriptors[@]} \
    "$(admin status | sed -n 's/.*forwarded \([0-9]*\).*/\1/p')" | tee -a "$work/samples"
}

# The first quarter is the warm-up. The least of the last quarter may not be above the most of the second.
# usage: is_flat NAME COLUMN PERCENT_ALLOWED
is_flat() {
  awk -v name="$1" -v column="$2" -v allowed="$3" -v rounds="$round" '
    NR > rounds / 4 && NR <= rounds / 2 && $column > early { early = $column }
    NR > rounds * 3 / 4 && (late == "" || $column < late) { late = $column }
    END {
      grows = late > early * (1 + allowed / 100)
      printf "%s: %d early, %d late: %s\n", name, early, late, grows ? "GROWS" : "flat"
      exit grows
    }' "$work/samples"
}

start_hub
admin acl add '*' '*/*' rw >/dev/null
start_load
printf '%8s %10s %8s %12s %12s\n' seconds memory-KiB threads descriptors forwarded
start=$SECONDS
for ((round = 0; SECONDS - start < seconds || round < 8; round++)); do
  churn 2>/dev/null
  sample
done

for scheme in "${schemes[@]}"; do
  for deed in read wrote; do
    count=$(grep -scx "$deed $scheme" "$work/done" || true)
    ((${count:-0} == round)) || fail "clients $deed over $scheme in only ${count:-0} of $round rounds: $(tail "$work/peers.log")"
  done
done
echo "$((round * 20)) peers came and went"
verdict=0
is_flat memory-KiB 2 5 || verdict=1
is_flat threads 3 0 || verdict=1
is_flat descriptors 4 0 || verdict=1
((verdict == 0)) || fail "the hub does not stay flat"
