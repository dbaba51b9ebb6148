"""The fixed recipes that adaptive plans are compared with."""

from apcd.core.chain_plan import chain_steps
from apcd.core.network import Route
from apcd.core.plan import Protocol, Purify, Step
from apcd.core.program import method_of


def static_steps(route: Route, protocol: Protocol, rounds: int) -> tuple[Step, ...]:
    """The same nested rounds on every link, and swaps from left to right."""
    method = method_of(Purify(protocol=protocol, keep=0, sacrifice=0))
    return chain_steps(route, [4 * rounds + method] * len(route.links))
