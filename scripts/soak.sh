#!/usr/bin/env bash
# Churns agents, clients, fetches and transactions on all four transports under load, on loopback. It fails unless
# each does its work, and the memory, threads and descriptors of the hub and the lasting agents stay flat.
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

need_python

work=$(mktemp -d)
clean_up() {
  kill $(jobs -p) 2>/dev/null || true
  wait
  rm -rf "$work"
}
trap clean_up EXIT

schemes=(quic tls tcp unix)
agents=("${schemes[@]/#/load-}" metered recorder rig)
ring_kib=64
# Seconds for what takes one. It only keeps a fault from hanging the run.
patience=60
declare -A url pid

# usage: await COMMAND...     Repeats it until it succeeds.
await() {
  local deadline=$((SECONDS + patience))
  until "$@"; do
    ((SECONDS < deadline)) || fail "waited in vain for: $*"$'\n'"$(tail "$work"/*.err)"
    sleep 0.2
  done
}

is_listening() {
  url[$1]=$(grep -so "listening on $1://[^ ]*" "$work/hub.err" | cut -d' ' -f3)
}

start_hub() {
  "$binary" hub --state-dir "$work/hub" --listen "unix://$work/hub.sock" \
    --listen quic://127.0.0.1:0 --listen tls://127.0.0.1:0 --listen tcp://127.0.0.1:0 2>"$work/hub.err" &
  pid[hub]=$!
  local scheme
  for scheme in "${schemes[@]}"; do await is_listening "$scheme"; done
}

admin() {
  "$binary" admin --connect "${url[unix]}" "$@"
}

# usage: shows TABLE TEXT
shows() {
  [[ $(admin "$1") == *"$2"* ]]
}

lacks() {
  local table
  table=$(admin "$1") && [[ $table != *"$2"* ]]
}

# usage: peer agent|client SCHEME ARGUMENT...     It replaces its shell, so that a signal to the job reaches it.
peer() {
  exec ${limit:+timeout --foreground --signal "$signal" "$limit"} \
    "$binary" "$1" --connect "${url[$2]}" --state-dir "$work/$1-$2" "${@:3}"
}

# usage: client SCHEME ARGUMENT...     One that should end by itself.
client() (
  limit=$patience signal=KILL peer client "$@"
)

# usage: start_agent NAME SCHEME ARGUMENT...
start_agent() {
  peer agent "$2" --name "$1" "${@:3}" 2>>"$work/peers.err" &
  pid[$1]=$!
}

# One agent for each transport plays 2,000 frames a second to a reader on another, from start to end.
# The metered agent has such a reader too, the recorder plays the same, and the rig has an ECU for each kind of tester.
start_load() {
  local index scheme load=can0=replay:$work/load.log
  awk 'BEGIN { for (i = 0; i < 2000; i++) printf "(1.%06d) can0 %03X#%016X\n", i * 500, i, i }' >"$work/load.log"
  for scheme in "${schemes[@]}"; do start_agent "load-$scheme" "$scheme" "$load" can1=virtual; done
  await shows status "interfaces: 8"
  start_agent metered quic --metered can0=sim can1=sim
  start_agent recorder quic --record "$work/ring" --record-size ${ring_kib}K "$load"
  start_agent rig quic can0=sim can1=sim
  await shows status "interfaces: 13"
  for index in 0 1 2 3; do
    peer client "${schemes[index]}" dump "load-${schemes[(index + 1) % 4]}/can0" >/dev/null 2>>"$work/peers.err" &
    pid[reader-$index]=$!
  done
  await shows status "clients 4"
  peer client quic dump metered/can0 >/dev/null 2>>"$work/peers.err" &
  pid[reader-metered]=$!
  await fetch unix 2>>"$work/peers.err"
}

# usage: start_victim TEXT COMMAND...     Returns once it has printed TEXT. Nothing more is read, so it cannot finish.
start_victim() {
  local line
  exec {output}< <("${@:2}" 2>&1)
  victim=$!
  while read -r -t $patience -u "$output" line; do
    [[ $line == *"$1"* ]] && return
    echo "$line" >&2
  done
  return 1
}

# Fails if it has ended already.
end_victim() {
  kill -s "$signal" "$victim" || return
  exec {output}<&-
  wait "$victim" || true
  victim=
}

# The deeds. Each takes a scheme, and fails unless it has done its work.

read_bus() {
  client "$1" dump --count 200 load-quic/can0 >/dev/null
}

write_bus() {
  client "$1" --reliable send load-tls/can1 123#11 456##122
}

read_metered() {
  client "$1" dump --count 20 metered/can1 >/dev/null
  start_victim "registered with" peer agent "$1" --name "metered-$1" --metered can0=sim
  client "$1" dump --count 20 "metered-$1/can0" >/dev/null
  end_victim
}

# It fails by itself if the recording has a gap.
fetch() {
  local frames
  frames=$(client "$1" dump --since 2s --until now recorder/can0 | wc -l) && ((frames > 0))
}

cut_fetch() {
  start_victim "#" peer client "$1" dump --format log --since 1h recorder/can0 2>/dev/null
  end_victim
}

# The first tester reads the VIN and the longest answer. The second is cut short among long requests.
use_isotp() {
  local answers long requests=()
  answers=$(client "$1" isotp --timeout $patience rig/can0 7E0:7E8 22F190 22FD01)
  [[ $answers == "62 F1 90 31 43 41 4E "*"62 FD 01 03 04 "*" FD FE" ]]
  printf -v long '36%02000d' 0
  while ((${#requests[@]} < 400)); do requests+=("$long"); done
  start_victim "7F 36 24" peer client "$1" isotp --timeout $patience rig/can0 7E0:7E8 "${requests[@]}"
  await shows transactions rig/can0
  end_victim
  await lacks transactions rig/can0
}

# One transaction downloads an image, whose digest is checked. A later one is cut short while it waits for an answer.
transact() {
  start_victim running exec "$CANHUB_PYTHON" tests/python/upstream_transactions.py \
    "${url[$1]}" "$work/client-$1" rig/can1 soak
  await shows transactions rig/can1
  end_victim
  await lacks transactions rig/can1
}

# usage: attempt DEED SCHEME     Run it as a job, and not as a condition, in which a failed step would be passed over.
attempt() {
  trap 'status=$?; kill -s KILL ${victim:-} 2>/dev/null || true; ((status == 0)) || echo "$deed" >>"$work/failed"' EXIT
  deed="$1 over $2"
  "$@"
}

# On each transport an agent and four clients come and go, and the costlier deeds take the transports in turn.
# In every other round, those cut short say no goodbye.
churn() {
  local signal=TERM scheme deed visitors=()
  ((round % 2)) && signal=KILL
  for scheme in "${schemes[@]}"; do
    limit=1 peer agent "$scheme" --name "visitor-$scheme" can0=sim &
    visitors+=($!)
  done
  sleep 0.3
  for scheme in "${schemes[@]}"; do
    limit=1 peer client "$scheme" dump "visitor-$scheme/can0" >/dev/null &
    visitors+=($!)
    limit=1 peer client "$scheme" --reliable dump "load-$scheme/can0" >/dev/null &
    visitors+=($!)
    for deed in read_bus write_bus; do
      attempt $deed "$scheme" 2>>"$work/deeds.err" &
      visitors+=($!)
    done
  done
  for deed in read_metered fetch cut_fetch use_isotp transact; do
    attempt $deed "${schemes[round / 2 % 4]}" 2>>"$work/deeds.err" &
    visitors+=($!)
  done
  wait "${visitors[@]}" || true
}

# Adds a line to each process's samples: memory, threads and descriptors.
sample() {
  local name memory threads descriptors
  for name in "${!pid[@]}"; do
    grep -qs ^VmRSS "/proc/${pid[$name]}/status" || fail "$name has died: $(tail "$work"/*.err)"
  done
  printf '%7d %10d' $((SECONDS - start)) "$(admin status | sed -n 's/.*forwarded \([0-9]*\).*/\1/p')"
  for name in hub "${agents[@]}"; do
    descriptors=("/proc/${pid[$name]}/fd/"*)
    read -r memory threads < <(awk '/^(VmRSS|Threads)/ { printf "%d ", $2 } END { print "" }' "/proc/${pid[$name]}/status")
    echo "$memory $threads ${#descriptors[@]}" >>"$work/$name.samples"
    printf ' %12s' "$memory/$threads/${#descriptors[@]}"
  done
  echo
}

# The first quarter is the warm-up. The least of the last quarter may not be above the most of the second.
# usage: is_flat PROCESS WHAT COLUMN PERCENT_ALLOWED
is_flat() {
  awk -v name="$1 $2" -v column="$3" -v allowed="$4" -v rounds="$round" '
    NR > rounds / 4 && NR <= rounds / 2 && $column > early { early = $column }
    NR > rounds * 3 / 4 && (late == "" || $column < late) { late = $column }
    END {
      grows = late > early * (1 + allowed / 100)
      printf "%s: %d early, %d late: %s\n", name, early, late, grows ? "GROWS" : "flat"
      exit grows
    }' "$work/$1.samples"
}

has_wrapped() {
  local files=("$work"/ring/*.canrec)
  [[ -e ${files[0]} && ${files[0]} != *-0000000001.canrec ]] && (($(cat "${files[@]}" | wc -c) <= ring_kib * 1024))
}

start_hub
admin acl add '*' '*/*' rw >/dev/null
start_load
echo "Each process has its memory in KiB, its threads and its descriptors."
printf '%7s %10s' seconds forwarded
printf ' %12s' hub "${agents[@]}"
echo
start=$SECONDS
for ((round = 0; SECONDS - start < seconds || round < 8; round++)); do
  : >"$work/deeds.err"
  churn 2>/dev/null
  [[ ! -e $work/failed ]] || fail "round $round failed: $(cat "$work/failed" && tail -n 30 "$work/deeds.err")"
  sample
done

await has_wrapped
echo "Every deed succeeded in each of $round rounds, and the recorder's ring has wrapped."
verdict=0
for name in hub "${agents[@]}"; do
  is_flat "$name" memory-KiB 1 5 || verdict=1
  is_flat "$name" threads 2 0 || verdict=1
  is_flat "$name" descriptors 3 0 || verdict=1
done
((verdict == 0)) || fail "not every process stays flat"
