"""A node with ZeroMQ and msgpack alone: node.py PLANS_ADDRESS CONTROL_ADDRESS NODE

It accepts every plan, and prints where a real one would drive hardware. It stops work whenever it has to
join again, which is safe but more cautious than the rules ask.
"""

import secrets
import sys
from time import monotonic, sleep

import msgpack
import zmq

plans_address, control_address, node = sys.argv[1:]
context = zmq.Context()
context.linger = 0
session = secrets.token_hex(8)
running = {}


def call(op, deadline, **keys):
    with context.socket(zmq.REQ) as control:
        control.connect(control_address)
        control.send(msgpack.packb({"v": 1, "op": op, "node": node, "session": session, **keys}))
        if not control.poll(max(deadline - monotonic(), 0) * 1000):
            return None
        reply = msgpack.unpackb(control.recv())
    if not reply["ok"] and reply["code"] in ("invalid", "forbidden", "superseded"):
        sys.exit(reply["error"])
    return reply if reply["ok"] else None


def work_on(instructions):
    wanted = {one["path"]: (one["version"], one["operations"]) for one in instructions if one["operations"]}
    for path in [path for path in running if running[path] != wanted.get(path)]:
        print("stop", path, running.pop(path)[0], flush=True)
    for path in wanted.keys() - running.keys():
        running[path] = version, operations = wanted[path]
        print("start", path, version, *(one["op"] for one in operations), flush=True)


def follow(news, joined, sent):
    """Returns when the node must join again."""
    epoch, sequence = joined["epoch"], joined["sequence"]
    in_force = {one["path"]: one for one in joined["instructions"]}
    switches = {one["path"]: one for one in joined["switches"]}
    expires, held_until = sent + joined["lifetime_s"], monotonic() + joined["hold_s"]
    while monotonic() < expires:
        halted = {path for path, one in switches.items() if one["phase"] == "halt"}
        work_on(one for path, one in in_force.items() if path not in halted and monotonic() >= held_until)
        answers = [
            {"path": path, "version": one["version"], "verdict": "halted" if path in halted else "accept"}
            for path, one in switches.items()
        ]
        sent = monotonic()
        if not (lease := call("ack", expires, epoch=epoch, answers=answers[:256])):
            return
        expires = sent + lease["lifetime_s"]
        if not news.poll(max(sent + lease["heartbeat_s"] - monotonic(), 0) * 1000):
            if lease["sequence"] > sequence:
                return
            continue
        topic, body = news.recv_multipart()
        message = msgpack.unpackb(body)
        if message["epoch"] != epoch or message["sequence"] > sequence + 1:
            return
        if message["sequence"] > sequence:
            sequence += 1
            switches.pop(message["path"], None)
            if topic.startswith(b"node/"):
                in_force[message["path"]] = message
            elif message["phase"] != "cancel":
                switches[message["path"]] = message


resume = False
try:
    while True:
        with context.socket(zmq.SUB) as news:
            news.subscribe(f"node/{node}/")
            news.subscribe(f"switch/{node}/")
            news.connect(plans_address)
            sent = monotonic()
            if joined := call("join", sent + 2, resume=resume):
                resume = True
                follow(news, joined, sent)
        work_on([])
        sleep(0.1)
except KeyboardInterrupt:
    work_on([])
    call("leave", monotonic() + 2)
finally:
    work_on([])
