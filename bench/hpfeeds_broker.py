"""The hpfeeds package's broker: hpfeeds_broker.py AUTH_FILE HOST:PORT.

Its Prometheus metrics are replaced by calls that do nothing, which makes it faster than it is in the field.
"""

import asyncio
import sys
import types


class NoMetric:
    def __init__(self, *_, **__):
        pass

    def labels(self, *_):
        return self

    inc = dec = set = observe = labels


class NoMetrics(types.ModuleType):
    def __getattr__(self, name):
        if name.startswith("__"):
            raise AttributeError(name)
        return NoMetric() if name.isupper() else NoMetric


async def serve(auth_file, address):
    sys.modules["hpfeeds.broker.prometheus"] = NoMetrics("prometheus")
    from hpfeeds.broker.auth.json import Authenticator
    from hpfeeds.broker.connection import Connection
    from hpfeeds.broker.server import Server

    users = Authenticator(auth_file)
    users.load()
    server = Server(users)
    host, port = address.rsplit(":", 1)
    listener = await asyncio.get_running_loop().create_server(lambda: Connection(server), host, int(port))
    await listener.serve_forever()


if __name__ == "__main__":
    asyncio.run(serve(*sys.argv[1:]))
