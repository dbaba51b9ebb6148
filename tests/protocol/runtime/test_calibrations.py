"""Calibrations on the virtual testbed, whose hardware fails a run that attempts or holds a pair in one."""

from functools import partial
from itertools import pairwise

import pytest

from apcd.controller import APCController
from apcd.core.network.options import PlannerOptions
from apcd.protocol.plans.plan import Turns
from apcd.protocol.runtime.calibrations import Calibrations
from apcd.protocol.wire.measuring import Measuring
from apcd.tools.testbed.device import VirtualDevice
from apcd.tools.testbed.network import VirtualNetwork
from apcd.tools.testbed.witness import Witness
from tests.networks import path
from tests.virtual import SWAPPED, line, running

SLOW = {"attempt_s": 0.01, "efficiency": 0.1, "length_km": 1.0}
WINDOW = Turns(cycle_s=1.0, slots=((0.0, 0.2),))
KEYS = {"calibrate_every_s": 1.0, "calibrate_s": 0.2}


def order(testbed, names, **windows):
    for node in map(testbed.node, names):
        node.do(partial(node.machine.measure_as, Measuring(calibrations=windows)))


def faults(testbed):
    return [node.machine.fault for node in testbed.nodes.values() if node.machine.fault]


@pytest.mark.parametrize(("streaming", "seconds"), [(False, 400), (True, 200)])
def test_a_slow_lab_gets_the_predicted_goodput(streaming, seconds):
    network = line("abcd", **SLOW, **KEYS, memory_qubits=4)
    options = PlannerOptions(streaming=streaming)
    (plan,) = APCController(network.links.values(), [path("abcd")], options=options).plan_all()
    testbed, seen = VirtualNetwork(network, seed=1), []
    testbed.start_alone(plan, network)
    Witness(testbed, plan.path, plan.parties, seen.append)
    testbed.clock.run(seconds)
    assert plan.streams == streaming and plan.share < 0.75
    assert len(seen) / seconds == pytest.approx(plan.predicted.goodput_hz, rel=0.06)
    assert not (faults(testbed) or testbed.breaks)


def test_work_that_has_no_turns_pauses_at_all_its_nodes():
    testbed, seen = running(line("abc", each=[KEYS], **SLOW), "abc", SWAPPED)
    order(testbed, "ab", ab=WINDOW)
    testbed.clock.run(30.0)
    assert len(seen) > 100 and all(each.time % 1.0 > 0.2 for each in seen)
    assert not (faults(testbed) or testbed.breaks)


@pytest.mark.parametrize(
    ("link", "words"), [({"efficiency": 1e-6}, "attempt"), ({"efficiency": 1.0}, "held a")]
)
def test_the_testbed_fails_a_runtime_that_does_not_pause(link, words, monkeypatch):
    keep = Calibrations.keep
    monkeypatch.setattr(Calibrations, "keep", lambda self, now: (keep(self, now), self.links.clear())[0])
    testbed, _ = running(line("abc", each=[KEYS | link, {"efficiency": 1e-6}]), "abc", SWAPPED)
    testbed.clock.run(0.5)
    order(testbed, "ab", ab=WINDOW)
    testbed.clock.run(1.5)
    assert words in faults(testbed)[0]


def test_a_link_never_waits_longer_than_its_period_when_its_window_moves():
    times = []

    class Noting(VirtualDevice):
        async def calibrate(self, link):
            times.append(self._lab.clock.time())
            await super().calibrate(link)

    testbed = VirtualNetwork(line("ab", **KEYS), seed=1, device=Noting)
    for number, start in enumerate((0.0, 0.7, 0.1, 0.5), 1):
        order(testbed, "a", ab=Turns(cycle_s=1.0, slots=((start, start + 0.2),)))
        testbed.clock.run(3 * number + 0.4)
    assert times[-2:] == pytest.approx([10.5, 11.5]) and len(times) <= 15
    assert max(later - earlier for earlier, later in pairwise(times)) < 1.0 + 1e-9


def test_a_long_calibration_that_nobody_asked_for_is_no_fault_and_no_part_of_the_rate():
    class Unasked(VirtualDevice):
        is_done = False

        async def create(self, request):
            if self._node == "c" and self._lab.clock.time() > 5.0 and not self.is_done:
                self.is_done = True
                with self.calibrating(request.link):
                    await self._sleep(20.0)
                self._lab.clock.call_at(self._lab.clock.time(), partial(self._lab.stop, "c", request))
            return await super().create(request)

    testbed, seen = running(line("abc", **SLOW), "abc", SWAPPED, device=Unasked)
    reports = []
    testbed.reported = reports.append
    order(testbed, "abc")
    testbed.clock.run(20.0)
    assert not any(testbed.lab.qubits.values()) and not testbed.lab.asking("a")
    assert not any(node.machine.waiting_for for node in testbed.nodes.values())
    testbed.clock.run(40.1)
    assert seen[-1].time > 39
    delivered = [each for each in reports if hasattr(each, "seconds")]
    assert sum(each.seconds for each in delivered) == pytest.approx(20.0, abs=0.01)
    assert sum(each.starts for each in delivered) == 2
    assert not (faults(testbed) or testbed.breaks)


def test_a_calibration_that_hangs_stops_the_node():
    testbed = VirtualNetwork(line("ab", calibrate_every_s=100.0, calibrate_s=50.0), seed=1)
    order(testbed, "a", ab=WINDOW)
    testbed.clock.run(6.0)
    assert faults(testbed) == ["the device's calibrate() did not return within 5 s"]
