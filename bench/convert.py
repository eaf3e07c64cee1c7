"""Reads a log with python-can and decodes it with cantools: convert.py DBC LOG.

It writes nothing, which makes it faster than any conversion with these packages.
"""

import sys

import can
import cantools

database = cantools.database.load_file(sys.argv[1])
for message in can.LogReader(sys.argv[2]):
    database.decode_message(message.arbitration_id, message.data)
