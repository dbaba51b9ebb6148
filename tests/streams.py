"""Chains and random plans for the tests of streaming."""

from itertools import pairwise
from string import ascii_lowercase

from apcd.core.network.link import Link
from apcd.core.network.topology import Route
from apcd.core.plans.plan import Generate, Purify, Swap


def chain(count, **values):
    nodes = tuple(ascii_lowercase[: count + 1])
    pairs = pairwise(nodes)
    return Route(nodes, tuple(Link(name=a + b, nodes=(a, b), **({"f0": 0.97} | values)) for a, b in pairs))


def random_stream(chance, most_links=5, **values):
    """Any of the rules, with the fewest qubits that they allow or a few more."""
    hardware = {"length_km": chance.choice((0, 20)), "loss_db": chance.choice((0, 5)), "attempt_s": 1.2e-4}
    hardware |= {"p_bsm": chance.choice((0.7, 1.0)), "t_2q_s": chance.choice((0, 3e-5)), "p2": 0.002}
    route, steps = chain(chance.randint(1, most_links), modes=3, **(hardware | values)), []

    def write(start, end, left, right, purified):
        rounds = int(chance.random() < 0.3)
        left, right, purified = left + rounds, right + rounds, purified or rounds
        if end - start == 1:
            qubits = (left + chance.randint(1, 3), right + chance.randint(1, 3))
            steps.append(Generate(route.links[start].name, modes=chance.randint(1, 3), qubits=qubits))
        else:
            middle, cutoff_s = chance.randrange(start + 1, end), chance.choice((None, None, 3e-3))
            sides = {"left": write(start, middle, left, 0, purified)}
            sides["right"] = write(middle, end, 0, right, purified)
            take = "newest" if cutoff_s and not purified and chance.random() < 0.5 else "oldest"
            asap = chance.random() < 0.5
            steps.append(Swap(node=route.nodes[middle], **sides, cutoff_s=cutoff_s, asap=asap, take=take))
        steps.extend([Purify(keep=len(steps) - 1, sacrifice=len(steps) - 1)] * rounds)
        return len(steps) - 1

    write(0, len(route.links), 0, 0, False)
    return route, tuple(steps)
