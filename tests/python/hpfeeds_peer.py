"""The hpfeeds package as a peer: hpfeeds_peer.py blocking|asyncio PORT [CA], or broker AUTH_FILE.

A client logs in as `sondé`, checks that odd payloads come back untouched, prints `listening`, and then
prints the first message on `from/gateway` and answers it on `to/gateway`.
"""

import asyncio
import ssl
import sys
from unittest.mock import MagicMock

import hpfeeds
from hpfeeds.asyncio import ClientSession

IDENT, SECRET, ODD_CHANNEL = "sondé", "pässword", "café//+/#"
LARGEST = 2**20 - 2 - len(IDENT.encode()) - len(ODD_CHANNEL.encode())
PAYLOADS = [b"", bytes(range(256)), b'{ "spaced" : 1.0 }', b"\xfe" * LARGEST]


def blocking(port, ca=None):
    client = hpfeeds.new("localhost", port, IDENT, SECRET, timeout=60, reconnect=False, certfile=ca)
    client.subscribe([ODD_CHANNEL, "from/gateway", "start"])
    sent = []

    def on_message(ident, channel, payload):
        if channel == "from/gateway":
            print(ident, payload.decode())
            client.publish("to/gateway", payload)
            return client.stop()
        if channel == ODD_CHANNEL:
            assert (ident, payload) == (IDENT, sent[-1])
        if len(sent) == len(PAYLOADS):
            return print("listening")
        sent.append(PAYLOADS[len(sent)])
        client.publish(ODD_CHANNEL, sent[-1])

    client.run(on_message, sys.exit)
    client.close()


async def asynchronous(port, ca=None):
    context = ca and ssl.create_default_context(cafile=ca)
    async with ClientSession("localhost", port, IDENT, SECRET, ssl=context) as client:
        client.subscribe("from/gateway")
        client.subscribe(ODD_CHANNEL)
        for payload in PAYLOADS:
            client.publish(ODD_CHANNEL, payload)
            assert await client.read() == (IDENT, ODD_CHANNEL, payload)
        client.unsubscribe(ODD_CHANNEL)
        client.publish(ODD_CHANNEL, b"unheard")
        print("listening")
        ident, _, payload = await client.read()
        print(ident, payload.decode())
        client.publish("to/gateway", payload)


async def broker(auth_file):
    # Only the broker's metrics page needs these, and they are not installed.
    sys.modules.update({name: MagicMock() for name in ["aiohttp", "prometheus_client", "prometheus_client.core"]})
    from hpfeeds.broker.auth.json import Authenticator
    from hpfeeds.broker.connection import Connection
    from hpfeeds.broker.server import Server

    users = Authenticator(auth_file)
    users.load()
    server = Server(users)
    listener = await asyncio.get_running_loop().create_server(lambda: Connection(server), "127.0.0.1", 0)
    print(f"listening on 127.0.0.1:{listener.sockets[0].getsockname()[1]}")
    await listener.serve_forever()


if __name__ == "__main__":
    role, where, *rest = sys.argv[1:]
    if role == "broker":
        asyncio.run(broker(where))
    elif role == "blocking":
        blocking(int(where), *rest)
    else:
        asyncio.run(asynchronous(int(where), *rest))
