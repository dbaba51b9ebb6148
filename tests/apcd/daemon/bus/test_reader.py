import asyncio

import zmq

from apcd.daemon.bus.reader import SocketReader


async def test_a_flood_is_read_whole_and_in_order_while_other_tasks_run():
    count, taken, seen_by_other_task = 20_000, [], set()
    with zmq.Context() as context, context.socket(zmq.PULL) as inlet, context.socket(zmq.PUSH) as sender:
        inlet.rcvhwm = sender.sndhwm = 0
        inlet.bind("inproc://flood")
        sender.connect("inproc://flood")
        for number in range(count):
            sender.send_multipart([b"topic", b"%d" % number])
        reader = SocketReader(inlet, lambda frames: taken.append(int(frames[1].bytes)), slice_s=0.0005)
        reader.start()
        async with asyncio.timeout(60):
            while len(taken) < count:
                seen_by_other_task.add(len(taken))
                await asyncio.sleep(0)
        reader.stop()
    assert taken == list(range(count))
    assert len(seen_by_other_task) > 5
