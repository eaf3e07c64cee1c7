"""Prints the frames that python-can reads from a log: seconds since the first, and cansend notation."""

import sys

import can


def notation(message):
    if message.is_error_frame:
        return "error"
    start = f"{message.arbitration_id:0{8 if message.is_extended_id else 3}X}#"
    if message.is_remote_frame:
        return f"{start}R{message.dlc or ''}"
    flags = f"#{message.bitrate_switch + 2 * message.error_state_indicator}" if message.is_fd else ""
    return start + flags + message.data.hex().upper()


if __name__ == "__main__":
    messages = list(can.LogReader(sys.argv[1]))
    for message in messages:
        print(f"{message.timestamp - messages[0].timestamp:.6f} {notation(message)}")
