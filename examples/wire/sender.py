"""Send one sample with ZeroMQ and msgpack alone: sender.py TELEMETRY_ADDRESS LINK F0"""

import sys

import msgpack
import zmq

address, link, f0 = sys.argv[1:]
with zmq.Context() as context, context.socket(zmq.XPUB) as telemetry:
    telemetry.linger = 5000
    telemetry.connect(address)
    if not telemetry.poll(5000):
        sys.exit("no daemon")
    body = {"v": 1, "link": link, "f0": float(f0)}
    telemetry.send_multipart([f"telemetry/{link}/".encode(), msgpack.packb(body)])
