"""Real clients of the socketcand server on 127.0.0.1:PORT.

exchange PORT BUS TIMES    python-can connects again and again, and trades frames with a second connection
isotp PORT BUS BLOCK STMIN can-isotp answers each message on 7E0 with its reverse on 7E8, until input ends
"""

import sys
import threading
import time

import can
import isotp

PATIENCE = 60


def connect(port, bus):
    return can.Bus(interface="socketcand", host="127.0.0.1", port=int(port), channel=bus)


def expect(bus, sent):
    """Passes over the bus's other traffic, which has other ids."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        message = bus.recv(1)
        if message and message.arbitration_id in (0x7F0, 0x7F1):
            assert message.equals(sent, timestamp_delta=None, check_channel=False, check_direction=False), message
            return
    sys.exit(f"{sent} did not come")


def exchange(port, bus, times):
    with connect(port, bus) as steady:
        for turn in range(int(times)):
            with connect(port, bus) as fresh:
                for sender, receiver, number in [(fresh, steady, 0x7F0), (steady, fresh, 0x7F1)]:
                    data = [0x80 + turn] * (turn % 9)
                    message = can.Message(arbitration_id=number, is_extended_id=turn % 2 == 1, data=data)
                    sender.send(message)
                    expect(receiver, message)
    print("exchanged", turn + 1)


def reverse(port, bus, block_size, separation):
    errors = []
    timeouts = {"rx_flowcontrol_timeout": PATIENCE * 1000, "rx_consecutive_frame_timeout": PATIENCE * 1000}
    parameters = {"blocksize": int(block_size), "stmin": int(separation), "tx_padding": 0x55, **timeouts}
    with connect(port, bus) as link:
        address = isotp.Address(txid=0x7E8, rxid=0x7E0)
        stack = isotp.CanStack(link, address=address, params=parameters, error_handler=errors.append)
        stack.start()
        reader = threading.Thread(target=sys.stdin.read)
        reader.start()
        print("ready")
        while reader.is_alive():
            if message := stack.recv(block=True, timeout=0.1):
                stack.send(message[::-1])
        stack.stop()
    assert not errors, errors


{"exchange": exchange, "isotp": reverse}[sys.argv[1]](*sys.argv[2:])
