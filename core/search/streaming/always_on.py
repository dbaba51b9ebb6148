"""The policy that needs no controller: every link always works, and every node swaps as soon as it can."""

import math
from collections.abc import Iterator

from msgspec import structs

from apcd.core.models.paper.choices import static_steps
from apcd.core.models.stream.run import Run, settled
from apcd.core.models.stream.stages import MAX_QUBITS, encode_stages
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import hardware_table
from apcd.core.search.streaming.room import room
from apcd.protocol.plans.circuits import Protocol
from apcd.protocol.plans.steps import Generate, Step, Swap

# Each setting takes a run. Further qubits matter ever less, and a round more than halves the rate.
_QUBITS_TRIED = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, MAX_QUBITS)
_MOST_ROUNDS = 4
_EVENTS, _PAIRS = 150_000, 1000  # A short run, which only picks the settings that get a long one.


def always_on_steps(
    route: Route, protocol: Protocol, rounds: int, qubits: int = MAX_QUBITS
) -> tuple[Step, ...]:
    """The same rounds on every link, which fills up to ``qubits`` at each end."""

    def steps() -> Iterator[Step]:
        links = zip(route.links, room(route), strict=True)
        for step in static_steps(route, protocol, rounds):
            if isinstance(step, Generate):
                link, (left, right) = next(links)
                filled = (min(left, qubits), min(right, qubits))
                yield Generate(link.name, modes=min(link.modes, *filled), qubits=filled)
            else:
                yield structs.replace(step, asap=True) if isinstance(step, Swap) else step

    return tuple(steps())


def best_always_on(route: Route, options: PlannerOptions, target: float) -> tuple[Step, ...]:
    """The fastest uniform setting that meets the target, or else the one that comes closest."""
    table, ends = hardware_table(route, options), [qubits for ends in room(route) for qubits in ends]
    protocols = options.repeatable_protocols
    most_rounds = min(options.max_rounds, _MOST_ROUNDS, min(ends) - 1) if protocols else 0
    hopes, closest = [], (0.0, always_on_steps(route, "dejmps", 0))
    for rounds in range(most_rounds + 1):
        for qubits in sorted({min(each, max(ends)) for each in _QUBITS_TRIED if each > rounds}):
            steps = always_on_steps(route, protocols[0] if rounds else "dejmps", rounds, qubits)
            run = Run(table, encode_stages(route.tree(steps)), seed=0, patience=_EVENTS / 3)
            run.advance(_EVENTS, _PAIRS)
            short = run.outcome()
            closest = max(closest, (short.state[0], steps), key=lambda each: each[0])
            if short.seconds == math.inf or short.state[0] + 3.0 * short.fidelity_error < target:
                break  # More qubits only age the pairs more.
            hopes.append(((1.0 + 3.0 * short.rate_error) / short.seconds, steps))
    best_hz, best = 0.0, closest[1]
    for hope_hz, steps in sorted(hopes, key=lambda each: -each[0]):
        if hope_hz > best_hz:
            long = settled(table, encode_stages(route.tree(steps)))
            if long.state[0] - long.fidelity_error >= target and 1.0 / long.seconds > best_hz:
                best_hz, best = 1.0 / long.seconds, steps
    return best
