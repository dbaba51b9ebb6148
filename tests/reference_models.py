"""Both cost models, written again in the plainest way from the manual. They share only the physics maps."""

import math

import numpy as np

from apcd.protocol.plans import maps
from apcd.protocol.plans.circuits import circuit_named
from apcd.protocol.plans.steps import Generate, Swap


def gates(link, counts):
    seconds = counts[0] * link.t_1q_s + counts[1] * link.t_2q_s + counts[2] * link.t_meas_s
    return maps.gate_reliability(link.p1, link.p2, link.p_meas, counts), seconds


def light_s(links):
    return sum(link.length_km for link in links) / 2e5


def aged(state, links, seconds):
    for link in (links[0], links[-1]):
        state = maps.age(state, *maps.qubit_decay_hz(link.t2_s, link.memory_noise == "dephasing"), seconds)
    return state


def execute(route, steps, chance, index=-1):
    """One pair under the operational model: its state, the seconds that it took, and the links it spans."""
    step = steps[index]
    if isinstance(step, Generate):
        link = next(link for link in route.links if link.name == step.link)
        attempts = 1
        while chance.random() >= link.attempt_success:
            attempts += 1
        return link.state, attempts * link.attempt_time_s, [link]
    elapsed = 0.0
    while True:
        if isinstance(step, Swap):
            a, a_s, left = execute(route, steps, chance, step.left)
            b, b_s, right = execute(route, steps, chance, step.right)
            links, begins, wait = left + right, min(a_s, b_s), abs(a_s - b_s)
            state = maps.swap(aged(a, left, max(b_s - a_s, 0)), aged(b, right, max(a_s - b_s, 0)))
            ends = [gates(link, (2, 1, 2)) for link in (left[-1], right[0])]
            success, kept = min(left[-1].p_bsm, right[0].p_bsm), min(end[0] for end in ends)
            herald_s = max(light_s(left), light_s(right))
        else:
            a, begins, links = execute(route, steps, chance, step.keep)
            b, wait, _ = execute(route, steps, chance, step.sacrifice)
            method = step.circuit
            state, success = method.purify(aged(a, links, wait), b)
            counts = (0 if method.rotation == "none" else 2, 1, 1)
            ends = [gates(link, counts) for link in (links[0], links[-1])]
            kept, herald_s = ends[0][0] * ends[1][0], light_s(links)
        if step.cutoff_s is not None and wait > step.cutoff_s * (1 + 1e-9):
            elapsed += begins + step.cutoff_s + herald_s
            continue
        takes_s = max(end[1] for end in ends) + herald_s
        elapsed += begins + wait + takes_s
        if chance.random() < success:
            return aged(maps.depolarize(state, kept), links, takes_s), elapsed, links


def paper_rounds(links, state, protocol, rounds):
    """The state, the success probability and the seconds of symmetric rounds across these links."""
    ends = [gates(link, (2, 1, 1)) for link in (links[0], links[-1])]
    round_s, success = max(end[1] for end in ends) + 2 * light_s(links), 1.0
    for _ in range(rounds):
        state, chance = circuit_named(protocol).purify(state, state)
        state, success = (
            aged(maps.depolarize(state, ends[0][0] * ends[1][0]), links, round_s),
            success * chance,
        )
    return state, success, rounds * round_s


def expected_maximum(offsets, slots, successes):
    """Of the times offset + slot × Geometric(success), summed over every value that the maximum can take."""
    values = [o + s * np.arange(1, 2 + 30 / p) for o, s, p in zip(offsets, slots, successes, strict=True)]
    points = np.unique(np.concatenate(values))
    below = np.prod(
        [
            1 - (1 - p) ** np.searchsorted(v, points, side="right")
            for v, p in zip(values, successes, strict=True)
        ],
        axis=0,
    )
    return float(points @ np.diff(below, prepend=0.0))


def paper_figures(links, choices, ending=("dejmps", 0), generation_time="expected_max"):
    """The fidelity, time, success probability and cost of a (protocol, rounds) for each link."""
    states, chances, offsets = zip(
        *(paper_rounds([link], link.state, *choice) for link, choice in zip(links, choices, strict=True)),
        strict=True,
    )
    slots = [link.attempt_time_s * 2**rounds for link, (_, rounds) in zip(links, choices, strict=True)]
    successes = [link.attempt_success for link in links]
    means = [offset + slot / p for offset, slot, p in zip(offsets, slots, successes, strict=True)]
    if generation_time == "sum":
        seconds, ready = sum(means), np.cumsum(means)
    else:
        seconds, ready = (
            max(means) if generation_time == "max" else expected_maximum(offsets, slots, successes),
            means,
        )
    waited = [aged(state, [link], seconds - at) for state, link, at in zip(states, links, ready, strict=True)]
    state, success = waited[0], math.prod(chances)
    for i in range(1, len(links)):
        ends = [gates(link, (2, 1, 2)) for link in links[i - 1 : i + 1]]
        swap_s = max(end[1] for end in ends) + max(light_s(links[:i]), light_s([links[i]]))
        state = aged(
            maps.depolarize(maps.swap(state, waited[i]), min(end[0] for end in ends)),
            links[: i + 1],
            swap_s,
        )
        seconds, success = seconds + swap_s, success * min(links[i - 1].p_bsm, links[i].p_bsm)
    cost = sum(2**rounds / chance for (_, rounds), chance in zip(choices, chances, strict=True))
    state, chance, rounds_s = paper_rounds(links, state, *ending)
    return state[0], seconds * 2 ** ending[1] + rounds_s, success * chance, cost * 2 ** ending[1] / chance
