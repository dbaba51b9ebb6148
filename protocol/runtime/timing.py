"""How long a node's gates, attempts and messages really take."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from statistics import fmean, median
from typing import Any

from msgspec import UNSET

from apcd.protocol.plans.tree import Hop
from apcd.protocol.runtime.messages import Beat
from apcd.protocol.runtime.qubits import Call
from apcd.protocol.wire.messages import Telemetry

_ENOUGH, _KEPT = 16, 128
"""Samples: with fewer a few slow calls move a median, and with more a change is slow to show."""
_CHANGE, _SUDDEN_CHANGE = 0.15, 0.5
"""Each new value may change the plan, so one that differs by less than the second waits for the repeat."""
_JITTER_S = 1e-4  # A busy processor moves a call's or a message's time by as much.
_REPEAT_S = 60.0  # For a daemon that has lost its state.
_STALE_S = 2.0  # Over longer, the drift of two clocks would pass for delay.


class Timing:
    def __init__(self, node: str) -> None:
        self._node = node
        self._calls, self._attempts, self._delays = (
            defaultdict[str, deque[float]](lambda: deque(maxlen=_KEPT)) for _ in range(3)
        )
        self._heard: dict[str, tuple[float, float]] = {}
        """By peer, its clock in its last beat, and this node's when that came."""
        self._partners: dict[str, float] = {}
        """By link, the time of an attempt as its right end sees it."""
        self._sent: dict[tuple[str, ...], tuple[dict[str, Any], float]] = {}

    def returned(self, call: Call, value: Any, now: float) -> None:
        took_s = now - call.began
        if call.name == "create":
            request = call.arguments[0]
            if value.attempts > 0:
                self._attempts[request.link].append(took_s / math.ceil(value.attempts / request.modes))
        elif call.name == "purify" and call.arguments[-1]:
            self._calls["turn and purify"].append(took_s)
        elif call.name != "rotate" or call.arguments[-1] != 180:  # The model has no half turns.
            self._calls[call.name].append(took_s)

    def attempt_s(self, link: str) -> float | None:
        """A lower quartile, since one of the two ends has no wait in half of the requests or more."""
        own = sorted(self._attempts[link])
        return max(own[len(own) // 4], 1e-9) if own else None

    def for_beat(self, peer: str, link: str, now: float) -> dict[str, Any]:
        """What a beat tells the other end of a link."""
        keys: dict[str, Any] = {"clock_s": now}
        clock_s, heard = self._heard.get(peer, (0.0, -math.inf))
        if now - heard < _STALE_S:
            keys["echo_s"] = clock_s + now - heard
        if len(self._attempts[link]) >= _ENOUGH:
            keys["attempt_s"] = self.attempt_s(link)
        return keys

    def take_beat(self, beat: Beat, hop: Hop, now: float, *, is_left: bool) -> None:
        if beat.clock_s is not UNSET:
            self._heard[beat.sender] = (beat.clock_s, now)
        if beat.echo_s is not UNSET:
            self._delays[beat.sender].append(((now - beat.echo_s) / 2 - hop.light_s) / 2)
        if not is_left:
            self._partners.pop(hop.link, None)
        elif beat.attempt_s is not UNSET:
            self._partners[hop.link] = beat.attempt_s

    def reports(self, now: float) -> Iterator[Telemetry]:
        """The node's own values and its links'. The gates go together, as only their sums may be known."""
        calls, delays = _medians(self._calls), _medians(self._delays)
        found: list[tuple[str, dict[str, Any]]] = [("", _gates(calls))]
        if "store" in calls:
            found.append(("", {"t_store_s": calls["store"]}))
        if delays:
            found.append(("", {"delay_s": fmean(delays.values())}))
        for link, partner_s in self._partners.items():
            if len(self._attempts[link]) >= _ENOUGH:
                found.append((link, {"attempt_s": min(partner_s, self.attempt_s(link) or math.inf)}))
        for link, values in found:
            key, floor_s = (link, *values), 0.0 if link else _JITTER_S
            last, sent = self._sent.get(key, ({}, now))
            change = _SUDDEN_CHANGE if now - sent < _REPEAT_S else _CHANGE
            if any(
                abs(value - last.get(each, math.inf)) > max(change * last.get(each, 0.0), floor_s)
                for each, value in values.items()
            ):
                last = {each: max(round(value, 9), 0.0) for each, value in values.items()}
            elif now - sent < _REPEAT_S:
                continue
            self._sent[key] = (last, now)
            yield Telemetry(v=1, link=link, node="" if link else self._node, **last)


def _medians(samples: dict[str, deque[float]]) -> dict[str, float]:
    return {name: max(median(each), 0.0) for name, each in samples.items() if len(each) >= _ENOUGH}


def _gates(calls: dict[str, float]) -> dict[str, float]:
    """The times with which the model's round and swap take as long as the device's.

    The model counts (2, 1, 1) one-qubit gates, two-qubit gates and readouts for a round, (2, 1, 2) for a swap
    and (1, 1, 1) for a fusion. What cannot be told apart is put on the two-qubit gate.
    """
    one = calls.get("rotate", 0.0)
    if "cnot" in calls:  # Double selection makes the calls of a round one by one.
        calls = {"purify": calls["cnot"] + calls.get("measure", 0.0)} | calls
    if "rotate" not in calls and {"purify", "turn and purify"} <= calls.keys():
        one = max(calls["turn and purify"] - calls["purify"], 0.0) / 2
    round_s, swap_s = (
        next((max(calls[name] - turns * one, 0.0) for name, turns in kinds if name in calls), None)
        for kinds in ((("purify", 0), ("turn and purify", 2), ("fuse", 1)), (("bell_measure", 2),))
    )
    read = calls.get("measure", 0.0)
    if swap_s is not None:
        read = min(read if round_s is None else max(swap_s - round_s, 0.0), swap_s / 2)
        two = swap_s - 2 * read if round_s is None else max(round_s - read, 0.0)
    elif round_s is not None:
        read = min(read, round_s)
        two = round_s - read
    else:
        return {"t_meas_s": read} if "measure" in calls else {}
    return {"t_1q_s": one, "t_2q_s": two, "t_meas_s": read}
