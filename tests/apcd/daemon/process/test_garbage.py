import subprocess
import sys

SCRIPT = """
import sys, weakref
from apcd.daemon.process.garbage import GarbageCollector

class Cycle:
    def __init__(self):
        self.own = self

collector = GarbageCollector()
young, old = weakref.ref(Cycle()), Cycle()
collector.tick()
old = weakref.ref(old)
collector.tick()
print(young() is None, old() is None)
growth = [[] for _ in range(2 * sys.getallocatedblocks())]
collector.tick()
print(old() is None)
"""


def test_young_cycles_go_at_once_and_old_ones_when_the_heap_has_doubled():
    assert subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).split() == [
        "True",
        "False",
        "True",
    ]
