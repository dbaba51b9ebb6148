"""Every config key at its limits. ``scripts/test`` runs the kernels with bounds checks."""

import math
import random

import numba
import numpy as np
import pytest
from msgspec import inspect

from apcd import APCController, CVRequest, GHZRequest, InputError, Link, Node, PathRequest, PlannerOptions
from apcd.core.kernels import jit
from apcd.core.network.checked import DERIVED
from tests.helpers import chain, planned

NAMES = {*DERIVED, "name", "nodes", "source", "destination", "hub", "leaves", "link"}
KEYS = [
    (owner, field)
    for owner in (Link, Node, PlannerOptions, PathRequest, GHZRequest, CVRequest)
    for field in inspect.type_info(owner).fields
    if field.name not in NAMES
]


def limits(kind):
    match kind:
        case inspect.UnionType():
            return [value for each in kind.types for value in limits(each)]
        case inspect.FloatType() | inspect.IntType():
            return [kind.ge, math.inf if kind.le is None else kind.le]
        case inspect.BoolType():
            return [False, True]
        case inspect.LiteralType():
            return list(kind.values)
        case inspect.TupleType():
            low, high = limits(kind.item_types[0])
            count = len(kind.item_types)
            return [
                (low,) * count,
                (high,) * count,
                (high, *[low] * (count - 1)),
                (*[low] * (count - 1), high),
            ]
        case inspect.VarTupleType():
            return [(value,) for value in limits(kind.item_type)]
    assert isinstance(kind, inspect.NoneType)
    return []


def plans(settings, **options):
    """On two links, with these values in place of ordinary ones. None if they are refused."""
    own = {owner: {} for owner, _ in KEYS}
    for owner, key, value in settings:
        own[owner][key] = value
    link = {"length_km": 10, "t2_s": 0.05, "p2": 2e-3, "memory_qubits": 3} | own[Link]
    link = link if "bell" in link else {"f0": 0.94} | link
    if link.keys() & {"p_dark", "phase_locked"}:
        link = {"alpha": (0.05, 0.2), "efficiency": 1e-3} | link
    if link.keys() & {"calibrate_s", "calibrate_every_s"}:  # They go together, and the first is the shorter.
        link = {"calibrate_s": 1e-3, "calibrate_every_s": 1e7} | link
    aim = {"target_fidelity": 0.9}
    try:
        requests = [
            PathRequest(name="path", nodes=tuple("abc"), **aim | own[PathRequest]),
            GHZRequest(name="ghz", hub="b", leaves=("a", "c"), **aim | own[GHZRequest]),
            CVRequest(name="cv", link="a", **aim | {"squeezing": 0.5} | own[CVRequest]),
        ]
        controller = APCController(
            [Link(name=a, nodes=(a, b), **link) for a, b in ("ab", "bc")],
            options=PlannerOptions(**{"max_rounds": 2} | options | own[PlannerOptions]),
            nodes=[Node(name=name, **own[Node]) for name in "ab" if own[Node]],
        )
    except InputError:
        return None
    found = []
    for request in requests:
        try:
            found.append(controller.plan(request))
        except InputError as error:
            assert "honour" in str(error) or "limit" in str(error)
    return found


def check(found):
    for plan in found:
        predicted = plan.predicted
        assert -1e-9 <= predicted.fidelity <= 1 + 1e-9 and 0 <= predicted.rate_hz < math.inf
        assert plan.feasible == (plan.reason is None)
        assert not plan.feasible or predicted.fidelity >= plan.target_fidelity


@pytest.mark.parametrize(("owner", "field"), KEYS, ids=lambda each: getattr(each, "name", None))
def test_each_key_at_its_limits(owner, field):
    found = [
        plans([(owner, field.name, value)], model=model)
        for value in limits(field.type)
        for model in ("operational", "paper")
    ]
    assert any(found)
    for each in filter(None, found):
        check(each)


@pytest.mark.parametrize("seed", range(4))
def test_several_keys_at_their_limits(seed):
    chance, planned = random.Random(seed), 0
    while planned < 25:
        drawn = chance.sample(KEYS, 6)
        settings = [(owner, field.name, chance.choice(limits(field.type))) for owner, field in drawn]
        if found := plans(settings, streaming=planned % 5 == 0):
            check(found)
            planned += 1


@pytest.mark.parametrize("width", [512, 513, 4096])
def test_the_widest_searches_stay_within_their_arrays(width):
    route = chain({}, {}, f0=0.93, length_km=10, t2_s=1.0)
    usual, wide = (planned(route, 0.9, frontier_width=each, max_rounds=2) for each in (None, width))
    assert wide.predicted.goodput_hz >= 0.99 * usual.predicted.goodput_hz > 0


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="scripts/test turns the checks on")
def test_the_bounds_are_checked():
    with pytest.raises(IndexError):
        numba.njit(**jit._OPTIONS)(lambda values: values[3])(np.zeros(2))
