"""Builders of stars and their plans."""

import random

from apcd.controller import APCController
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions

NOISY = {"efficiency": 0.5, "p1": 1e-4, "p2": 1e-3, "p_meas": 1e-3, "t_2q_s": 1e-5, "t_meas_s": 5e-6}


def link(a, b, **values):
    return Link(name=f"{a}-{b}", nodes=(a, b), **values)


def star(*per_arm, **common):
    """Links from "hub" to "0", "1", ..., each with its own values on top of the common ones."""
    return [link("hub", str(leaf), **(common | own)) for leaf, own in enumerate(per_arm)]


def unequal_star(arms, seed, **common):
    draw = random.Random(seed).uniform
    per_arm = [{"f0": draw(0.86, 0.97), "length_km": draw(2, 25), "t2_s": draw(0.1, 1)} for _ in range(arms)]
    return star(*per_arm, **(NOISY | common))


def request(links, target=0.0, **values):
    """By default, the leaves are the nodes named by a number."""
    nodes = sorted({node for each in links for node in each.nodes if node.isdigit()}, key=int)
    return GHZRequest(**({"name": "ghz", "hub": "hub", "leaves": nodes, "target_fidelity": target} | values))


def plan(links, target=0.0, *, options=None, **values):
    return APCController(links, options=PlannerOptions(**(options or {}))).plan(
        request(links, target, **values)
    )
