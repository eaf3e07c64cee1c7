"""cantools as the reference for signals.

generate SEED DBC LOG    writes a DBC file of random layouts, and a log of frames for it
compare DBC JSON         checks `canhub convert --format json --dbc`, and prints how many frames it decoded
"""

import json
import math
import random
import sys

import cantools

SCALES = [(1, 0), (1, -40), (3, 7), (0.1, 0), (0.125, -273.15), (-2.5, 1e3), (1e-7, 0)]


def place(free, size, big_endian):
    """Takes `size` consecutive bits from `free`, and gives the start bit as DBC counts it."""
    for first in random.sample(sorted(free), min(len(free), 40)):
        bits = [bit ^ 7 if big_endian else bit for bit in range(first, first + size)]
        if free.issuperset(bits):
            free.difference_update(bits)
            return bits[0]
    return None


def signals(number, prefix, marker, free, count, lines, notes):
    for index in range(count):
        is_float = random.random() < 0.2
        size = random.choice([32, 64] if is_float else [1, 2, 7, 8, 12, 16, 33, 64, random.randint(1, 64)])
        big_endian, name = random.random() < 0.5, f"{prefix}{index}"
        start = place(free, size, big_endian)
        if start is None:
            continue
        sign, (factor, offset) = random.choice("+-"), random.choice(SCALES)
        layout = f"{start}|{size}@{int(not big_endian)}{sign} ({factor},{offset})"
        lines.append(f' SG_ {name} {marker} : {layout} [0|0] "{random.choice(["", "°C", "µs", "€"])}" Ecu')
        if is_float:
            notes.append(f"SIG_VALTYPE_ {number} {name} : {size // 32};")
        elif size <= 2:
            notes.append(f'VAL_ {number} {name} 0 "Aus" 1 "Tür \\"zu\\"" -1 "minus" ;')


def generate(seed, dbc, log):
    random.seed(seed)
    lines, notes, frames = ['VERSION ""', "BS_:", "BU_: Ecu"], [], []
    for index in range(1, 81):
        extended, length = index % 2, random.choice([2, 8, 8, 12, 64])
        value = index << 20 | index if extended else index
        number, free = value | extended << 31, set(range(8, length * 8))
        lines.append(f"BO_ {number} Message{index}: {length} Ecu")
        signals(number, "Plain", "", free, 3, lines, notes)
        if index % 3 == 0:
            lines.append(' SG_ Page M : 0|1@1+ (1,0) [0|0] "" Ecu')
            signals(number, "Zero", "m0", set(free), 3, lines, notes)
            signals(number, "One", "m1", set(free), 3, lines, notes)
            lines += [f' SG_ Mark{page} m{page} : 1|7@1+ (1,0) [0|0] "" Ecu' for page in (0, 1)]
        elif index % 5 == 0:
            lines.append(' SG_ Outer M : 0|1@1+ (1,0) [0|0] "" Ecu')
            for name, marker, layout, parent, values in [
                ("Flat", "m0", "1|7", "Outer", "0-0"),
                ("Inner", "m1M", "1|2", "Outer", "1-1"),
                ("Ends", "m0", "3|5", "Inner", "0-0, 3-3"),
                ("Middle", "m1", "3|4", "Inner", "1-2"),
            ]:
                lines.append(f' SG_ {name} {marker} : {layout}@1+ (1,0) [0|0] "" Ecu')
                notes.append(f"SG_MUL_VAL_ {number} {name} {parent} {values};")
        start = f"(1.0) can0 {value:0{8 if extended else 3}X}#{'#1' if length > 8 else ''}"
        frames += [start + data.hex() for data in [b"\xff" * length, *map(random.randbytes, [length] * 9)]]
    with open(dbc, "w", encoding="cp1252", newline="\r\n") as file:
        print(*lines, "", *notes, sep="\n", file=file)
    with open(log, "w") as file:
        print(*frames, sep="\n", file=file)


def expected(message, data):
    values, named = message.decode(data, decode_choices=False), message.decode(data)
    for name, value in values.items():
        signal = {"value": value if math.isfinite(value) else None}
        if isinstance(value, int) and not -(2**63) <= value < 2**64:
            signal["value"] = float(value)
        if unit := message.get_signal_by_name(name).unit:
            signal["unit"] = unit
        if hasattr(named[name], "name"):
            signal["label"] = named[name].name
        yield name, signal


def compare(dbc, output):
    try:
        database = cantools.database.load_string(open(dbc, encoding="utf-8").read(), "dbc")
    except UnicodeDecodeError:
        database = cantools.database.load_file(dbc, encoding="cp1252")
    messages = {(message.frame_id, message.is_extended_frame): message for message in database.messages}
    decoded = 0
    for frame in map(json.loads, open(output, encoding="utf-8")):
        message = messages.get((frame["id"], frame["extended"]))
        assert frame.get("message") == (message and message.name), frame
        if message:
            reference = dict(expected(message, bytes.fromhex(frame["data"])))
            assert frame["signals"] == reference, (frame, reference)
            decoded += 1
    print(decoded)


{"generate": generate, "compare": compare}[sys.argv[1]](*sys.argv[2:])
