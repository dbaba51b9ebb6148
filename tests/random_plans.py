"""Random hardware, and random plans that nobody has tuned."""

from apcd.protocol.plans.steps import Generate, Purify, Swap
from tests.helpers import chain


def random_chain(chance, links, **overrides):
    """Every value differs from link to link, so that taking one from the wrong end shows."""

    def link():
        errors = [chance.uniform(0.002, 0.04) for _ in range(3)]
        own = {key: 10 ** chance.uniform(-4, -2.3) for key in ("p1", "p2", "p_meas")}
        own |= {key: 10 ** chance.uniform(-6, -4.5) for key in ("t_1q_s", "t_2q_s", "t_meas_s")}
        own |= {"length_km": chance.uniform(2, 20), "efficiency": chance.uniform(0.3, 0.7)}
        own |= {"bell": (1 - sum(errors), *errors), "p_bsm": chance.uniform(0.6, 1.0)}
        own |= {
            "t2_s": 10 ** chance.uniform(-1.5, 0),
            "memory_noise": chance.choice(("depolarizing", "dephasing")),
        }
        return own | overrides

    return chain(*(link() for _ in range(links)))


def random_steps(chance, route, cutoffs):
    """A random tree. Cut-offs are 1.5 to 4 times a rough guess at the wait."""
    steps = []

    def cutoff(wait_s):
        return wait_s * chance.uniform(1.5, 4) if cutoffs and chance.random() < 0.5 else None

    def build(start, end, rounds_left):
        if rounds_left and chance.random() < 0.4:
            (keep, keep_s), (other, other_s) = (build(start, end, rounds_left - 1) for _ in range(2))
            protocol, rotation = (
                chance.choice(("dejmps", "dejmps", "bbpssw")),
                chance.choice(("x", "y", "none")),
            )
            steps.append(
                Purify(
                    protocol=protocol, rotation=rotation, keep=keep, sacrifice=other, cutoff_s=cutoff(other_s)
                )
            )
            return len(steps) - 1, 1.3 * (keep_s + other_s)
        if end - start == 1:
            link = route.links[start]
            steps.append(Generate(link.name))
            return len(steps) - 1, link.attempt_time_s / link.attempt_success
        middle = chance.randrange(start + 1, end)
        (left, left_s), (right, right_s) = build(start, middle, rounds_left), build(middle, end, rounds_left)
        slower_s = max(left_s, right_s)
        steps.append(Swap(node=route.nodes[middle], left=left, right=right, cutoff_s=cutoff(slower_s / 2)))
        return len(steps) - 1, 1.7 * slower_s

    build(0, len(route.links), 2)
    return steps
