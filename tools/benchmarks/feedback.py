"""Keeping the promise: rehearsals of the whole loop, with default settings, on synthetic labs.

A plan's true fidelity is the model's on the true hardware. The simulated states of a slow lab's pairs give it
only to about 0.01, so they serve to check the model over all labs together.
"""

import math
import multiprocessing
import random
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import fmean, median
from typing import NamedTuple

from apcd.commands.kernels import prepare_kernels
from apcd.controller import APCController
from apcd.protocol.plans.words import counted
from apcd.tools.benchmarks.figure import Figure
from apcd.tools.benchmarks.labs import lab, two_ends
from apcd.tools.rehearsal.result import Course, Moment, dark_link, mean_fidelity
from apcd.tools.rehearsal.run import rehearse
from apcd.tools.rehearsal.truth import Change

_FIRST_SEED = 1000
_NEAR, _FAR = 0.005, 0.01  # Below the target: still on it, and clearly off it.
_FALL = 0.08
_STEADY_S = 30.0  # Back on target for a shorter time may be a plan in passing.
_FAULT_AT_S, _AFTER_MENDING_S = 60.0, 120.0
_FAULTS = {"dark": {"loss_db": 200.0}, "noisy": {"f0": 0.3}}


class Sizes(NamedTuple):
    """How many labs of each scenario, and for how long."""

    wrong: int = 20
    right: int = 3
    falls: int = 7
    settle_s: float = 600.0
    judged_s: float = 300.0
    right_s: float = 3600.0
    outages_s: tuple[float, ...] = (60.0, 1800.0)
    fall_pairs: int = 10_000
    """Twice what the median may take."""


_FULL, _QUICK = Sizes(), Sizes(2, 1, 1, 60.0, 30.0, 60.0, (30.0,), 5000)


class Outcome(NamedTuple):
    """One lab, once it has had time to settle."""

    above_target: float
    """Of its worst path. Minus infinity if one got no pair."""
    of_best_rate: float
    changes: int
    courses: list[Course]
    """From the start."""


class Outage(NamedTuple):
    named_s: float
    took_detour: bool
    back_s: float


def run(quick: bool, first_seed: int = _FIRST_SEED) -> Iterator[Figure]:
    sizes = _QUICK if quick else _FULL
    seeds, settle_s = range(first_seed, first_seed + sizes.wrong), sizes.settle_s
    faults = [(fault, detours) for fault in _FAULTS for detours in (True, False)][: 1 if quick else None]
    prepare = partial(prepare_kernels, streaming=True)
    prepare()  # Once, or each process would compile.
    with ProcessPoolExecutor(None, multiprocessing.get_context("spawn"), prepare) as pool:
        # The longest go first, so that the processes end together.
        right = [pool.submit(settled, seed, settle_s, sizes.right_s, True) for seed in seeds[: sizes.right]]
        wrong = [pool.submit(settled, seed, settle_s, sizes.judged_s) for seed in seeds]
        outages = {
            (*fault, outage_s): pool.submit(outage, first_seed, *fault, outage_s)
            for outage_s in sizes.outages_s
            for fault in faults
        }
        falls = [pool.submit(fall, seed, settle_s / 2, sizes.fall_pairs) for seed in seeds[: sizes.falls]]
        yield from _wrong_figures([one.result() for one in wrong], sizes)
        outcomes = [one.result() for one in right]
        yield Figure(
            f"{counted(sizes.right, 'lab')} whose config is right, in the {sizes.right_s:g} s after that",
            f"at least {min(one.of_best_rate for one in outcomes):.0%} of the best rate, "
            f"at most {max(one.changes for one in outcomes)} changes",
            "85%, 3 changes",
        )
        pairs = median(one.result() for one in falls)
        yield Figure(
            f"{counted(sizes.falls, 'lab')} in which a link's f0 falls by {_FALL}",
            f"at the median, on target or stopped {_after(pairs, 'raw pairs')}",
            "5,000",
        )
        for (fault, detours, outage_s), future in outages.items():
            found = future.result()
            parts = [f"named {_after(found.named_s)}"] * (fault == "dark")
            parts += [f"the best detour {'taken' if found.took_detour else 'not taken'}"] * detours
            yield Figure(
                f"a link is {fault} for {outage_s:g} s, with {'detours' if detours else 'no detour'}",
                ", ".join([*parts, f"once mended the path is back {_after(found.back_s)}"]),
                "named in 20 s, " * (fault == "dark") + "back in 60 s",
            )


def _after(amount: float, unit: str = "s") -> str:
    return f"after {amount:,.0f} {unit}" if amount < math.inf else "not by the end"


def _wrong_figures(outcomes: Sequence[Outcome], sizes: Sizes) -> Iterator[Figure]:
    above = [one.above_target for one in outcomes]
    yield Figure(
        f"{len(above)} synthetic labs whose config is wrong, true fidelity from {sizes.settle_s:g} s on",
        f"{fmean(one >= -_NEAR for one in above):.0%} at most {_NEAR} below target, "
        f"the worst {min(above):+.4f} from it",
        "90%, -0.02",
    )
    rate = median(one.of_best_rate for one in outcomes)
    yield Figure(
        "the applications' rate, of the best on the true hardware", f"{rate:.0%} at the median", "75%"
    )
    courses = [course for one in outcomes for course in one.courses]
    holds, misleads = [], []
    for course in courses:
        for one in course.moments:
            if (true := one.true_fidelity) is not None:
                misleads.append(one.verdict == "confirmed" and true < course.target_fidelity - _FAR)
                if one.fidelity_interval:
                    holds.append(one.fidelity_interval[0] <= true <= one.fidelity_interval[1])
    yield Figure("the interval holds the truth", f"{fmean(holds or [0]):.1%} of the time", "90 to 99%")
    yield Figure(f"confirmed while {_FAR} below target", f"{fmean(misleads or [0]):.2%} of the time", "1%")
    moments = [one for course in courses for one in course.moments]
    if pairs := sum(one.pairs for one in moments):
        gap = (mean_fidelity(moments, seen=True) or 0.0) - (mean_fidelity(moments) or 0.0)
        yield Figure(
            "the pairs' simulated states, against the model that gives the truth",
            f"{gap:+.4f} over {pairs:,} pairs",
            f"chance gives ±{0.4 / math.sqrt(pairs):.4f}",
        )


def settled(seed: int, settle_s: float, judged_s: float, right: bool = False) -> Outcome:
    config, hardware = lab(seed, right=right)
    result = rehearse(config, hardware, duration_s=settle_s + judged_s, seed=seed)
    above, of_best, changes = [], [], []
    for best in APCController.from_config(replace(config, network=hardware)).plan_all():
        course = result.requests[best.path]
        late = [one for one in course.moments if one.time_s > settle_s]
        above.append((mean_fidelity(late) or -math.inf) - course.target_fidelity)
        of_best.append(fmean(one.rate_hz for one in late) / best.predicted.goodput_hz)
        changes.append(sum(one.time_s > settle_s for one in course.changes))
    return Outcome(min(above), fmean(of_best), max(changes), list(result.requests.values()))


def fall(seed: int, at_s: float, most_pairs: int) -> float:
    """The link's raw pairs in the time until the path stays on target or stopped. Infinite for too long."""
    config, hardware = lab(seed)
    link = random.Random(seed).choice(list(hardware.links.values()))
    change = Change(at_s, link.name, {"f0": link.state[0] - _FALL})
    duration_s = at_s + most_pairs * link.raw_pair_s + _STEADY_S
    course = rehearse(config, hardware, duration_s=duration_s, seed=seed, changes=[change]).requests["main"]
    since = math.inf
    for one in (one for one in course.moments if one.time_s > at_s):
        is_well = one.true_fidelity is None or one.true_fidelity >= course.target_fidelity - _NEAR
        since = min(since, one.time_s) if is_well else math.inf
        if one.time_s - since >= _STEADY_S:
            return (since - at_s) / link.raw_pair_s
    return math.inf


def outage(seed: int, fault: str, detours: bool, outage_s: float) -> Outage:
    """The times are infinite for what never happened."""
    config, mended_s = two_ends(detours=detours), _FAULT_AT_S + outage_s
    link = config.network.link("a-b")
    mending = {key: getattr(link, key) for key in _FAULTS[fault]}
    changes = [Change(_FAULT_AT_S, link.name, _FAULTS[fault]), Change(mended_s, link.name, mending)]
    duration_s = mended_s + _AFTER_MENDING_S
    result = rehearse(config, config.network, duration_s=duration_s, seed=seed, changes=changes)
    course = result.requests["main"]

    def delivers_by(node: str, moment: Moment) -> bool:
        plans = [one for one in course.changes if one.time_s <= moment.time_s]
        return bool(moment.pairs and plans[-1].running and node in plans[-1].nodes)

    named = (one.time_s for one in result.problems if one.what == dark_link(link.name))
    back = (one.time_s for one in course.moments if one.time_s > mended_s and delivers_by("b", one))
    return Outage(
        named_s=min(named, default=math.inf) - _FAULT_AT_S,
        took_detour=any(delivers_by("c", one) for one in course.moments if one.time_s <= mended_s),
        back_s=min(back, default=math.inf) - mended_s,
    )
