"""Drives doipclient and udsoncan as a tester of the simulated ECU.  usage: doip_tester.py PORT"""

import faulthandler
import hashlib
import sys

import udsoncan
from doipclient import DoIPClient
from doipclient.connectors import DoIPClientUDSConnector
from udsoncan.client import Client

faulthandler.dump_traceback_later(50, exit=True)
IMAGE = bytes(index % 251 for index in range(5000))


def connect(ecu=0x10, **options):
    return DoIPClient("127.0.0.1", ecu, tcp_port=int(sys.argv[1]), **options)


def refusal(request):
    try:
        request()
    except OSError as error:
        return str(error)
    raise AssertionError("it was not refused")


doip = connect()
identifiers = {0xF190: udsoncan.AsciiCodec(17), 0xFD00: "32s", 0xFD01: "4092s"}
config = {"data_identifiers": identifiers, "request_timeout": 30, "p2_timeout": 10}
with Client(DoIPClientUDSConnector(doip), config=config) as client:
    client.change_session(2)
    print(client.read_data_by_identifier_first(0xF190))
    with client.suppress_positive_response:
        client.tester_present()
    client.start_routine(0xFF00)
    size = client.request_download(udsoncan.MemoryLocation(0x1000, len(IMAGE))).service_data.max_length - 2
    for counter, start in enumerate(range(0, len(IMAGE), size), 1):
        client.transfer_data(counter, IMAGE[start : start + size])
    client.request_transfer_exit()
    assert client.read_data_by_identifier_first(0xFD00) == (hashlib.sha256(IMAGE).digest(),)
    assert client.read_data_by_identifier_first(0xFD01) == (bytes(index % 256 for index in range(3, 4095)),)

doip.send_diagnostic(b"\x31\x01\xff\x00")
assert [bytes(doip.receive_diagnostic(10)) for _ in range(2)] == [b"\x7f\x31\x78", b"\x71\x01\xff\x00"]
assert doip.request_alive_check().source_address == 0x10
print(refusal(lambda: doip.send_diagnostic_to_address(0x99, b"\x3e\x00")))
print(refusal(lambda: doip.send_diagnostic(bytes(4096))))
with connect(client_logical_address=0x0E01, protocol_version=3) as second:
    second.send_diagnostic(b"\x3e\x00")
    assert second.receive_diagnostic(10) == b"\x7e\x00"
doip.close()
