"""Plays a USB CAN adapter for the kernel's real driver, over USB/IP within this machine.

usage: usb_adapter.py peak_usb|gs_usb

It prints "sent HEX" for each frame that the driver hands over. The line "bus-off" on its input makes a peak_usb
adapter bus-off, and the end of its input unplugs it.
"""

import os
import select
import socket
import struct
import sys
from collections import deque

SUBMIT, UNLINK, SUBMITTED, UNLINKED = 1, 2, 3, 4
STALLED, CANCELLED = -32, -104
GET_DESCRIPTOR = 6
FULL_SPEED = 2


class Peak:
    """A PCAN-USB. It says nothing of what it sends, so the driver echoes when the transfer ends."""

    ids = (0x0C72, 0x000C)
    endpoints = ((0x81, 16), (0x01, 16), (0x82, 64), (0x02, 64))
    frames_in = 2
    bus_off = bytes([2, 1, 0x40, 1, 0x10])

    def vendor_request(self, request: int, written: bytes) -> bytes:
        return b""

    def frame(self, message: bytes) -> list[bytes]:
        print("sent", message[2:8].hex(), flush=True)
        return []


class GsUsb:
    """A candleLight with CAN FD, a 40 MHz clock and a termination resistor. It returns each frame as its echo."""

    ids = (0x1D50, 0x606F)
    endpoints = ((0x81, 64), (0x02, 64))
    frames_in = 1
    LIMITS, DEVICE, SET_TERMINATION, TERMINATION = 4, 5, 12, 13
    # Listen-only, loopback, one-shot, FD and termination, but not triple sampling.
    FEATURES = 0x001 | 0x002 | 0x008 | 0x100 | 0x800

    def __init__(self) -> None:
        self.answers = {
            self.LIMITS: struct.pack("<10I", self.FEATURES, 40_000_000, 1, 32, 1, 16, 16, 1, 512, 1),
            self.DEVICE: struct.pack("<4xII", 2, 1),
        }

    def vendor_request(self, request: int, written: bytes) -> bytes:
        if request == self.SET_TERMINATION:
            self.answers[self.TERMINATION] = written
        return self.answers.get(request, b"")

    def frame(self, message: bytes) -> list[bytes]:
        print("sent", message[4:].hex(), flush=True)
        return [message]


class Device:
    def __init__(self, adapter: Peak | GsUsb) -> None:
        self.adapter = adapter
        self.link, self.kernel_end = socket.socketpair()
        self.reads: deque[int] = deque()
        self.news: deque[bytes] = deque()
        with open("/sys/devices/platform/vhci_hcd.0/attach", "w") as attach:
            attach.write(f"0 {self.kernel_end.fileno()} 65538 {FULL_SPEED}")

    def receive(self, length: int) -> bytes:
        return self.link.recv(length, socket.MSG_WAITALL) if length else b""

    def complete(self, serial: int, data: bytes = b"", taken: int = 0, status: int = 0) -> None:
        self.link.sendall(struct.pack(">II12xii20x", SUBMITTED, serial, status, taken or len(data)) + data)

    def descriptor(self, kind: int) -> bytes | None:
        endpoints = [struct.pack("<4BHB", 7, 5, address, 2, size, 0) for address, size in self.adapter.endpoints]
        interface = bytes([9, 4, 0, 0, len(endpoints), 0, 0, 0, 0]) + b"".join(endpoints)
        return {
            1: struct.pack("<BBH4B3H4B", 18, 1, 0x110, 0, 0, 0, 64, *self.adapter.ids, 0x5400, 0, 0, 0, 1),
            2: struct.pack("<BBH5B", 9, 2, 9 + len(interface), 1, 1, 0, 0x80, 50) + interface,
        }.get(kind)

    def control(self, serial: int, setup: bytes, written: bytes) -> None:
        kind, request, value, _, length = struct.unpack("<BBHHH", setup)
        if (kind, request) == (0x80, GET_DESCRIPTOR):
            descriptor = self.descriptor(value >> 8)
            return self.complete(serial, descriptor[:length]) if descriptor else self.complete(serial, status=STALLED)
        answer = self.adapter.vendor_request(request, written) if kind & 0x40 else b""
        self.complete(serial, answer.ljust(length, b"\0") if kind & 0x80 else b"", len(written))

    def serve_transfer(self) -> None:
        head = self.receive(48)
        command, serial, _, is_in, endpoint, cancelled, length = struct.unpack(">7I", head[:28])
        if command == UNLINK:
            status = CANCELLED if cancelled in self.reads else 0
            self.reads = deque(read for read in self.reads if read != cancelled)
            return self.link.sendall(struct.pack(">II12xi24x", UNLINKED, serial, status))
        written = self.receive(0 if is_in else length)
        if endpoint == 0:
            self.control(serial, head[40:], written)
        elif is_in and endpoint == self.adapter.frames_in:
            self.reads.append(serial)
        else:
            self.complete(serial, bytes(length if is_in else 0), len(written))
            if not is_in and endpoint == 2:
                self.news.extend(self.adapter.frame(written))

    def run(self) -> None:
        while True:
            ready, _, _ = select.select([self.link, sys.stdin], [], [])
            if self.link in ready:
                self.serve_transfer()
            if sys.stdin in ready:
                if not os.read(0, 100):
                    return
                self.news.append(self.adapter.bus_off)
            while self.news and self.reads:
                self.complete(self.reads.popleft(), self.news.popleft())


Device({"peak_usb": Peak, "gs_usb": GsUsb}[sys.argv[1]]()).run()
