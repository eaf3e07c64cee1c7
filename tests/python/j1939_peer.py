"""Two nodes of the can-j1939 stack send each other long messages.

usage: j1939_peer.py LOG    writes their frames to LOG, and prints [PGN, source, destination, hex] for each message
"""

import json
import queue
import sys
import threading

import j1939

frames, received = [], queue.Queue()
wire = queue.Queue()


def node(address):
    def send(can_id, extended_id, data, fd_format=False):
        wire.put((ecu, can_id, bytearray(data)))

    ecu = j1939.ElectronicControlUnit(send_message=send, max_cmdt_packets=5)
    application = j1939.ControllerApplication(j1939.Name(identity_number=address), address, bypass_address_claim=True)
    ecu.add_ca(controller_application=application)
    application.subscribe(lambda priority, pgn, source, time, data: received.put(bytes(data)))
    return ecu, application


def carry():
    while True:
        sender, can_id, data = wire.get()
        frames.append(f"({len(frames) / 1000:.6f}) can0 {can_id:08X}#{data.hex()}")
        for ecu in (engine, tool):
            if ecu is not sender:
                ecu.notify(can_id, data, 0)


(engine, sender), (tool, _) = node(0x17), node(0xF9)
threading.Thread(target=carry, daemon=True).start()
sent = []
for pgn, destination, size in [(0xFECA, 0xFF, 10), (0xEF00, 0xF9, 1785), (0x1FEEC, 0xFF, 21), (0xDA00, 0xF9, 9)]:
    data = bytes(index * 7 % 251 for index in range(size))
    specific = pgn & 0xFF if destination == 0xFF else destination
    while not sender.send_pgn(pgn >> 16, pgn >> 8 & 0xFF, specific, 6, list(data)):
        threading.Event().wait(0.01)
    assert received.get(timeout=30) == data
    sent.append([pgn, 0x17, destination, data.hex().upper()])
engine.stop()
tool.stop()
with open(sys.argv[1], "w") as log:
    print(*frames, sep="\n", file=log)
print(json.dumps(sent))
