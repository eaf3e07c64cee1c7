"""Reads and writes logs with python-can and asammdf. Frames are shown as `(TIME) canN FRAME`.

    files_peer.py read FILE...           with python-can, each file followed by an empty line
    files_peer.py write LOG FILE...      a candump log through python-can's writers
    files_peer.py columns FILE           an MDF file's data frames, with asammdf alone
    files_peer.py resave FILE PREFIX     an MDF file through asammdf, to PREFIX0.mf4 and on, in each compression
"""

import os
import sys
import time

import can

from tools_log import notation


def read(*paths):
    for path in paths:
        # python-can counts the channels of an MDF file as the file does, from 1.
        first = 1 if path.lower().endswith(".mf4") else 0
        for message in can.LogReader(path, relative_timestamp=False):
            # Its CSV reader gives no channel.
            bus = 0 if message.channel is None else message.channel - first
            print(f"({message.timestamp:.6f}) can{bus} {notation(message)}")
        print()


def write(log, *paths):
    messages = list(can.LogReader(log))
    for message in messages:
        message.channel = message.channel or "can0"
    for path in paths:
        with can.Logger(path) as writer:
            for message in messages:
                writer(message)


def columns(path):
    from asammdf import MDF

    with MDF(path) as mdf:
        start = mdf.header.start_time.timestamp()
        names = ["BusChannel", "ID", "IDE", "EDL", "BRS", "ESI", "DataLength", "DataBytes"]
        signals = [mdf.get(f"CAN_DataFrame.{name}") for name in names]
        for offset, *row in zip(signals[0].timestamps, *(signal.samples for signal in signals)):
            bus, number, extended, fd, brs, esi, length, data = row
            flags = f"#{brs + 2 * esi}" if fd else ""
            frame = f"{number:0{8 if extended else 3}X}#{flags}{bytes(data[:length]).hex().upper()}"
            print(f"({start + offset:.6f}) can{bus - 1} {frame}")


def resave(path, prefix):
    from asammdf import MDF

    for compression in range(3):
        with MDF(path) as mdf:
            # Small blocks make lists of them.
            mdf.configure(write_fragment_size=256)
            mdf.save(f"{prefix}{compression}.mf4", compression=compression, overwrite=True)


if __name__ == "__main__":
    # ASC names no zone. python-can takes the local one, and canhub UTC.
    os.environ["TZ"] = "UTC"
    time.tzset()
    {"read": read, "write": write, "columns": columns, "resave": resave}[sys.argv[1]](*sys.argv[2:])
