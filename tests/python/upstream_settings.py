"""Reads and changes settings with python-can-hub.  usage: upstream_settings.py URL STATE_DIR BUS [JSON]...

Each JSON object holds the keywords of one `configure`; an empty one calls `interface_settings` instead.
"""

import json
import sys

# python-can loads its MDF library, and so pandas, if it can. In an emulator that takes over a minute.
sys.modules["asammdf"] = None

import can
import canhub

url, state_dir, channel = sys.argv[1:4]
NAMES = ["up", "bitrate", "sample_point", "data_bitrate", "restart_ms", "txqueuelen", "termination"]

with can.Bus(interface="canhub", channel=channel, url=url, state_dir=state_dir) as bus:
    for keywords in map(json.loads, sys.argv[4:]):
        if "bit_timing" in keywords:
            keywords["bit_timing"] = canhub.BitTiming(**keywords["bit_timing"])
        try:
            settings = bus.configure(**keywords) if keywords else bus.interface_settings()
        except can.CanOperationError as error:
            print(json.dumps({"error": str(error)}))
            continue
        shown = {name: getattr(settings, name) for name in NAMES}
        tq = settings.bit_timing and settings.bit_timing.tq
        print(json.dumps({**shown, "tq": tq, "state": settings.state, "modes": settings.modes}, default=str))
