"""An ECU on the kernel's own ISO-TP socket, which answers each message reversed.  usage: kernel_ecu.py IFACE RX TX [fd|address]"""

import socket
import struct
import sys

SOL_CAN_ISOTP, OPTIONS, FLOW_CONTROL, LINK_LAYER = socket.SOL_CAN_BASE + socket.CAN_ISOTP, 1, 2, 5
EXTENDED_ADDRESS, PAD, EXPECT_PADDING, CHECK_LENGTH, CHECK_BYTES, RECEIVE_ADDRESS = 0x2, 0x4, 0x8, 0x10, 0x20, 0x200

interface, receive_id, send_id, *variants = sys.argv[1:]
flags = PAD | EXPECT_PADDING | CHECK_LENGTH | CHECK_BYTES
if "address" in variants:
    flags |= EXTENDED_ADDRESS | RECEIVE_ADDRESS
ecu = socket.socket(socket.AF_CAN, socket.SOCK_DGRAM, socket.CAN_ISOTP)
ecu.setsockopt(SOL_CAN_ISOTP, OPTIONS, struct.pack("=IIBBBB", flags, 0, 0xF1, 0xAA, 0xCC, 0x10))
ecu.setsockopt(SOL_CAN_ISOTP, FLOW_CONTROL, bytes([8, 1, 0]))
if "fd" in variants:
    ecu.setsockopt(SOL_CAN_ISOTP, LINK_LAYER, bytes([72, 64, 0]))
ecu.bind((interface, int(receive_id, 16), int(send_id, 16)))
print("ready", file=sys.stderr)
while True:
    ecu.send(ecu.recv(4095)[::-1])
