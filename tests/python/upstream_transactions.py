"""Runs python-can-hub's transactions against the simulated bus.  usage: upstream_transactions.py URL STATE_DIR BUS MODE"""

import faulthandler
import hashlib
import sys

import can
from canhub import IsotpLink, Keepalive, Match, Response, TransactionAborted

# Several faults make the client wait for ever, even inside its native code.
faulthandler.dump_traceback_later(50, exit=True)
url, state_dir, channel, mode = sys.argv[1:5]
ECU = IsotpLink(0x7E0, 0x7E8, padding=0xCC)
SCRIPT = """
exclusive
response accepted
    success id == 0x7E8 and byte[1] == 0x50
    failure id == 0x7E8 and byte[1] == 0x7F
    timeout 5s
for session in 1..3
    send 0x7E0 data 02 10 session expect accepted where byte[2] == session
for value in 0..199
    send 0x123 data value
"""


def connect(reliable=True):
    return can.Bus(interface="canhub", channel=channel, url=url, state_dir=state_dir, reliable=reliable)


def answer(*data, **options):
    return Response(Match(0x7E8, data=dict(enumerate(data))), timeout=options.pop("timeout", 10), **options)


def failure_of(bus, steps, **options):
    try:
        with bus.transaction(**options) as transaction:
            steps(transaction)
    except TransactionAborted as aborted:
        return aborted.result
    raise AssertionError("the transaction was not aborted")


def refusal_of(bus):
    try:
        with bus.transaction() as transaction:
            transaction.send(0x100, b"")
    except can.CanOperationError as error:
        return str(error)
    raise AssertionError("the transaction was not refused")


def frames(bus):
    with bus.transaction(bitrate_switch=True) as transaction:
        transaction.send(0x7E0, b"\x02\x10\x03", answer(6, 0x50))
        transaction.send(0x123, bytes(12), gap=0.01)
        transaction.expect(Response(Match(0x0C9), timeout=10))
    assert transaction.result.done and transaction.result.completed_steps == 3

    result = failure_of(bus, lambda it: it.send(0x7E0, b"\x02\x10\x03", answer(6, 0x51, on_mismatch_abort=True)))
    assert result.reason == "value_mismatch" and result.frame.data[1] == 0x50, result
    result = failure_of(bus, lambda it: (it.send(0x100, b""), it.send(0x100, b"", answer(0, timeout=0.05))))
    assert (result.reason, result.failing_step) == ("timeout", 1), result


def rosters(bus):
    """The engine sends on 0C9, and nothing on 0C1."""
    reports, engine = [], Match(0x0C0, ignored_bits=15)
    with bus.transaction(on_roster=reports.append) as transaction:
        transaction.expect(Response(engine, timeout=10, nodes=[1, 9], allowed_missing=1))
    assert [(report.step, list(report.missing)) for report in reports] == [(0, [1])], reports
    result = failure_of(bus, lambda it: it.expect(Response(engine, timeout=0.1, nodes=[1, 2])))
    assert result.reason == "timeout" and list(result.missing) == [1, 2], result


def messages(bus):
    image = bytes(index % 251 for index in range(4093 + 500))
    with bus.transaction() as transaction:
        pending = Match(0x7E8, data={0: 0x7F, 2: 0x78})
        transaction.send_message(ECU, b"\x31\x01\xff\x00", answer(0x71, pending=pending, timeout_after_pending=10))
        transaction.send_message(ECU, b"\x34\x00\x21\x00" + len(image).to_bytes(2, "big"), answer(0x74))
        transaction.send_message(IsotpLink(0x7E0, 0x7E8, fd=True), b"\x36\x01" + image[:4093], answer(0x76, 1))
        transaction.send_message(ECU, b"\x36\x02" + image[4093:], answer(0x76, 2))
        transaction.send_message(ECU, b"\x37", answer(0x77))
    read = answer(0, failure=Match(0x7E8, data={0: 0x62}))
    result = failure_of(bus, lambda it: it.send_message(ECU, b"\x22\xfd\x00", read))
    assert result.reason == "failure_matched" and result.frame.data[3:35] == hashlib.sha256(image).digest(), result


def window(bus):
    with bus.transaction() as transaction:
        for serial in range(1000):
            transaction.send(0x123, serial.to_bytes(64, "big"))
    assert transaction.result.completed_steps == 1000


def scripts(bus):
    assert bus.run_txn_script(SCRIPT).completed_steps == 203


def lease(bus):
    def may_send():
        other.recv(0.01)
        try:
            other.send(can.Message(arbitration_id=0x200, is_extended_id=False))
        except can.CanOperationError:
            return False
        return True

    def hold(transaction):
        transaction.send(0x100, b"")
        while may_send():
            pass
        assert "busy" in refusal_of(other).lower()
        while other.recv(10).arbitration_id != 0x555:
            pass
        transaction.abort()

    with connect() as other:
        try:
            with bus.transaction(exclusive=True, idle_timeout=60, keepalive=Keepalive(0x555, b"\x01", every=0.02)) as it:
                hold(it)
        except TransactionAborted:
            pass
        assert it.result.reason == "cancelled", it.result
        while not may_send():
            pass


def everything(bus):
    for check in (frames, rosters, messages, window, scripts, lease):
        check(bus)
    with connect(reliable=False) as lossy:
        assert "reliable" in refusal_of(lossy)


def wait(bus):
    """Waits in a step for the test to end it, and says how it ended."""

    def steps(transaction):
        transaction.send(0x100, b"", answer(0, timeout=45))
        print("running", file=sys.stderr)

    print(failure_of(bus, steps).reason)


def soak(bus):
    """Finishes a download, and then waits to be killed."""
    messages(bus)
    wait(bus)


with connect() as bus:
    {"everything": everything, "wait": wait, "soak": soak}[mode](bus)
