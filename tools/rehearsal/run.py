"""Running a rehearsal, and setting the truth beside what apcd believed."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from statistics import fmean

from msgspec import structs

from apcd.config import Config
from apcd.core.engine.decision import Decision
from apcd.core.models.cv.request import CVRequest
from apcd.core.network.topology import Network
from apcd.errors import InputError
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.runtime.settings import NodeSettings
from apcd.terminal import format_duration
from apcd.tools.rehearsal.control import Control
from apcd.tools.rehearsal.result import Course, Moment, PlanChange, Rehearsal
from apcd.tools.rehearsal.truth import Change, Truth
from apcd.tools.testbed.equipment import devices_of
from apcd.tools.testbed.execution import Testbed
from apcd.tools.testbed.network import VirtualNetwork
from apcd.tools.testbed.witness import Seen, Witness, check_parties, misreading

_MOST_MOMENTS = 600  # About one for each pixel of a report's chart.
_LONGEST_WORK_S = 12 * 3600  # A night.
_IDLE_PAIRS_HZ = 10  # A link's beats and reports cost about as much as so many raw pairs.
_DEFAULTS = NodeSettings()


def rehearse(
    config: Config,
    hardware: Network,
    *,
    duration_s: float,
    seed: int,
    changes: Iterable[Change] = (),
    settings: NodeSettings = _DEFAULTS,
    advance: Callable[[float], object] = lambda seconds: None,
) -> Rehearsal:
    """``changes`` are in time order. ``advance`` is told of each further stretch of virtual time."""
    check(config, hardware, duration_s)
    testbed = VirtualNetwork(hardware, seed=seed, settings=settings, device=devices_of(config))
    stage, coming = _Stage(config, hardware, testbed), iter(changes)
    count, change = min(_MOST_MOMENTS, math.ceil(duration_s)), next(coming, None)
    for number in range(1, count + 1):
        end = duration_s * number / count
        while change and change.time_s < end:
            testbed.clock.run(change.time_s)
            stage.truth.change(change)
            change = next(coming, None)
        testbed.clock.run(end)
        stage.note_moment(duration_s / count)
        advance(duration_s / count)
    return Rehearsal(
        duration_s=duration_s,
        seed=seed,
        raw_pairs=testbed.lab.raw_pairs,
        requests=stage.courses,
        problems=stage.control.problems,
    )


def check(config: Config, hardware: Network, duration_s: float) -> float:
    """Refuses what cannot be rehearsed. Returns the seconds of work, if every link is always busy."""
    if not 1 <= duration_s < math.inf:
        raise InputError(f"the duration must be finite, and at least 1 s, not {duration_s:g}")
    if all(isinstance(request, CVRequest) for request in config.requests):
        raise InputError("there is nothing to rehearse: the config needs a [[path]] or [[ghz]] table")
    raw_hz = 0.0
    for name, link in config.network.links.items():
        if (true := hardware.links.get(name)) is None:
            raise InputError(f"the hardware lacks the config's link {name!r}")
        if set(true.nodes) != set(link.nodes):
            raise InputError(f"the hardware's link {name!r} joins other nodes than the config's")
        raw_hz += _IDLE_PAIRS_HZ + true.modes / true.raw_pair_s
    if duration_s > (longest_s := _LONGEST_WORK_S * Testbed.raw_pairs_per_s / raw_hz):
        raise InputError(
            f"the links make up to {raw_hz:,.0f} raw pairs a second, so a duration above {longest_s:,.0f} s "
            f"could take more than {format_duration(_LONGEST_WORK_S)}: choose a shorter one"
        )
    return duration_s * raw_hz / Testbed.raw_pairs_per_s


class _Stage:
    """The applications, and the record of what they get."""

    def __init__(self, config: Config, hardware: Network, testbed: VirtualNetwork) -> None:
        self.truth, self._testbed = Truth(config, hardware, testbed.lab), testbed
        self.courses = {
            request.name: Course(target_fidelity=request.target_fidelity)
            for request in config.requests
            if not isinstance(request, CVRequest)
        }
        self._last_run: dict[str, AnyPlan] = {}
        self._pairs: dict[str, list[tuple[float, float | None]]] = defaultdict(list)
        self.control = Control(config, testbed, self._switched)

    def _switched(self, decision: Decision) -> None:
        name, plan = decision.name, decision.plan
        if name not in self.courses:
            return
        self.courses[name].changes.append(
            PlanChange(
                time_s=self._testbed.clock.now,
                cause=decision.cause,
                why=decision.why,
                running=plan.feasible,
                nodes=plan.nodes,
                plan=plan.summary() if plan.feasible else f"stopped: {plan.reason}",
            )
        )
        if plan.feasible:
            if name not in self._last_run:
                check_parties(self._testbed.lab, plan.parties)
                seen, misread = partial(self._seen, name), partial(self._misread, name)
                Witness(self._testbed, name, plan.parties, seen, misread)
            self._last_run[name] = plan

    def _misread(self, name: str, node: str) -> float:
        return misreading([self.truth.links[link] for link in self._last_run[name].links], node)

    def _seen(self, name: str, seen: Seen) -> None:
        self._pairs[name].append((seen.fidelity, self.truth.fidelity(self._last_run[name])))

    def note_moment(self, seconds: float) -> None:
        now = self._testbed.clock.now
        for name, course in self.courses.items():
            pairs, held = self._pairs.pop(name, []), self.control.in_force.get(name)
            plan = held.plan if held else None
            modelled = [fidelity for _, fidelity in pairs if fidelity is not None]
            moment = Moment(
                time_s=now,
                true_fidelity=self.truth.fidelity(plan) if plan and plan.feasible else None,
                pairs=len(pairs),
                rate_hz=len(pairs) / seconds,
                pairs_fidelity=fmean(modelled) if modelled else None,
                seen_fidelity=fmean(fidelity for fidelity, _ in pairs) if pairs else None,
            )
            if plan and plan.feasible:
                believed = self.control.engine.assurance(name, plan, now)
                moment = structs.replace(
                    moment,
                    predicted_fidelity=plan.predicted.fidelity,
                    fidelity_interval=believed.fidelity_interval,
                    verdict=believed.verdict,
                    confirm_s=believed.confirm_s,
                    goodput_hz=believed.goodput_hz,
                )
            course.moments.append(moment)
