"""Drives python-can-hub as a peer.  usage: upstream_client.py URL STATE_DIR BUS MODE [COUNT]"""

import sys
import threading
import time

import can

url, state_dir, channel, mode = sys.argv[1:5]
count = int(sys.argv[5]) if len(sys.argv) > 5 else 0


def notation(message):
    name = f"{message.arbitration_id:08X}" if message.is_extended_id else f"{message.arbitration_id:03X}"
    if message.is_remote_frame:
        return f"{name}#R{message.dlc}"
    return name + (f"##{int(message.bitrate_switch)}" if message.is_fd else "#") + message.data.hex().upper()


def receive(bus):
    for _ in range(count):
        print(notation(bus.recv(50)))
        assert not any(bus.drop_counters().values()), bus.drop_counters()


def send(bus):
    bus.send(can.Message(arbitration_id=0x123, is_extended_id=False, data=b"\xde\xad"))
    bus.send(can.Message(arbitration_id=0x123, is_extended_id=True, is_remote_frame=True))
    bus.send(can.Message(arbitration_id=0x456, is_extended_id=False, is_fd=True, data=bytes(range(1, 10))))


def exchange(bus):
    receive(bus)
    deadline, serial = time.monotonic() + 50, 0
    while serial < count:
        try:
            bus.send(can.Message(arbitration_id=0x200, is_extended_id=False, data=serial.to_bytes(8, "big")))
            serial += 1
        except can.CanOperationError:
            # The library refuses a frame while its own send buffer is full, instead of waiting.
            assert time.monotonic() < deadline
            bus.recv(0.005)


with can.Bus(interface="canhub", channel=channel, url=url, state_dir=state_dir, reliable=mode == "exchange") as bus:
    print("open", file=sys.stderr)
    {"receive": receive, "send": send, "exchange": exchange}[mode](bus)
    # The connection is kept alive until the test has seen what it waits for, and closes our input.
    closed = threading.Thread(target=sys.stdin.read)
    closed.start()
    while closed.is_alive():
        bus.recv(0.05)
