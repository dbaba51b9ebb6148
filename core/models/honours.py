"""What each model can honour. The refusals, the fall-backs and the manual's table all come from ``RULES``.

A key of a link or a node that is neither ``COMMON`` nor named in a rule is one that only the grid honours. So
a new key is refused by the other models until they learn it, and never ignored.
"""

from collections.abc import Container, Iterable, Iterator
from functools import cache
from typing import Any, Literal, NamedTuple

from msgspec import Struct, structs

from apcd.core.network.checked import DERIVED
from apcd.core.network.link import SOURCE_KEYS, Link, unable_to
from apcd.core.network.node import END_KEYS, Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.resource import load_of, overload
from apcd.core.network.topology import Network, Route
from apcd.errors import InputError

Column = Literal["grid", "stream", "paper", "ghz", "cv"]
Verdict = Literal["refused", "not used", "one pair at a time", "one mode"]

MAX_STREAM_LINKS = 32
"""A stream is predicted by simulation, whose time grows with the square of this."""

_SUBJECTS = {
    "grid": "the operational model",
    "paper": 'model = "paper"',
    "ghz": "a GHZ request",
    "cv": "a CV request",
}


class Rule(NamedTuple):
    table: str
    key: str
    verdicts: dict[Column, Verdict]
    value: object = None
    """The only one that it is about. None stands for any but the default."""

    def __str__(self) -> str:
        return self.key if self.value is None else f"{self.key} = {self.value!r}".replace("'", '"')


COMMON = {
    "link": {*END_KEYS, *DERIVED, *SOURCE_KEYS, "name", "memory_qubits", "p_dark", "phase_locked"}
    | {"duty", "calibrate_every_s", "calibrate_s"},
    "node": {*END_KEYS, *DERIVED, "name"},
}
_ONLY_GRID: dict[Column, Verdict] = {
    "stream": "one pair at a time",
    "paper": "refused",
    "ghz": "refused",
    "cv": "refused",
}
_NOT_FOR_OTHERS: dict[Column, Verdict] = {"paper": "not used", "ghz": "not used", "cv": "not used"}
_NAMED = (
    Rule("link", "alpha", {"stream": "one pair at a time", "paper": "refused", "cv": "refused"}),
    Rule("link", "modes", _NOT_FOR_OTHERS),
    Rule("link", "resources", {"stream": "one pair at a time", "paper": "refused"}),
    Rule("node", "interfaces", {"paper": "refused"}),
    Rule("node", "interfaces", {"stream": "one pair at a time", "paper": "refused"}, 1),
    Rule("node", "memory_qubits", {"paper": "refused"}),
    Rule("node", "memory_qubits", {"stream": "one pair at a time", "paper": "refused"}, 0),
    Rule("node", "memory_attempts", {"grid": "one mode", **_ONLY_GRID}),
    Rule("node", "t_store_s", {"paper": "refused", "ghz": "refused", "cv": "refused"}),
    Rule("node", "delay_s", {"paper": "not used"}),
    Rule("planner", "gate_noise", {"paper": "refused"}, "circuit"),
    Rule("planner", "streaming", _NOT_FOR_OTHERS),
    Rule("path", "objective", {"stream": "one pair at a time"}, "cost"),
    Rule("ghz", "max_passes", {"grid": "not used"}),
)
RULES = _NAMED + tuple(
    Rule(table, key, _ONLY_GRID)
    for table, owner in (("link", Link), ("node", Node))
    for key in owner.__struct_fields__
    if key not in COMMON[table] and not any(rule[:2] == (table, key) for rule in _NAMED)
)


@cache
def _rules(owner: Any, column: Column, verdict: Verdict) -> list[tuple[Rule, object]]:
    """Each with its key's default."""
    defaults = {field.name: field.default for field in structs.fields(owner)}
    own = (rule for rule in RULES if rule.table == owner.table and rule.verdicts.get(column) == verdict)
    return [(rule, defaults[rule.key]) for rule in own]


def found(column: Column, verdict: Verdict, parts: Iterable[Struct]) -> Iterator[tuple[Rule, str]]:
    """The rules that give this verdict on links, nodes, options or requests, each with the part's name."""
    for part in parts:
        for rule, default in _rules(type(part), column, verdict):
            if verdict == "refused" and rule.key in getattr(part, "from_device", ()):
                continue
            value = getattr(part, rule.key)
            if value != default if rule.value is None else value == rule.value:
                yield rule, f"{rule.table} {name!r}" if (name := getattr(part, "name", None)) else "[planner]"


def refusal(column: Column, parts: Iterable[Struct]) -> str | None:
    """The first key that the model refuses, and where it is."""
    return next((f"{rule} of {where}" for rule, where in found(column, "refused", parts)), None)


def refuse(column: Column, parts: Iterable[Struct], hint: str = "") -> None:
    if key := refusal(column, parts):
        raise InputError(f"{_SUBJECTS[column]} cannot honour {key}{hint}")


def beyond_paper_model(network: Network) -> str | None:
    return refusal("paper", [*network.links.values(), *network.nodes.values()])


def check_options(options: PlannerOptions, network: Network) -> None:
    if set(options.protocols) == {"epl"} and not any(link.alpha for link in network.links.values()):
        raise InputError('protocols has only "epl", which needs a single-click link, but no link has alpha')
    if options.model == "paper":
        parts = [options, *network.links.values(), *network.nodes.values()]
        refuse("paper", parts, ': drop that, or use model = "operational"')
        if not options.repeatable_protocols:
            raise InputError('model = "paper" needs "dejmps" or "bbpssw" among the protocols')


def most_modes(link: Link) -> int:
    """Plans do not count what attempts in several modes do to a waiting qubit."""
    return 1 if link.modes == 1 or any(found("grid", "one mode", filter(None, link.ends))) else link.modes


def streaming_obstacle(route: Route, *others: Struct) -> str | None:
    """What keeps any plan from streaming on the route, in words."""
    if len(route.links) > MAX_STREAM_LINKS:
        return f"the route has more than {MAX_STREAM_LINKS} links"
    if node := unable_to("stream", route.links):
        return f"the agent of node {node!r} cannot run stream"
    if crowd := overload(load_of(route.links)):
        return f"a stream would attempt {crowd}"
    return _obstacle([*others, *_parts(route.links, route.nodes[1:-1])])


def _obstacle(parts: Iterable[Struct]) -> str | None:
    return next(
        (f"{where} sets {rule}" for rule, where in found("stream", "one pair at a time", parts)), None
    )


def _parts(links: Iterable[Link], swappers: Container[str]) -> Iterator[Struct]:
    """One interface is in the way only at a node that swaps, and a resource only by a route's other links."""
    for link in links:
        yield link.unchecked({"resources": ()})
        yield from (
            end if end.name in swappers else structs.replace(end, interfaces=None) for end in link.ends if end
        )


def unused(requests: Iterable[Any], network: Network, options: PlannerOptions) -> Iterator[str]:
    """What is set but cannot be used, in words. Each cause is told once."""
    links = list(network.links.values())
    requests, is_paper = list(requests), options.model == "paper"
    base: Column = "paper" if is_paper else "grid"
    for column in dict.fromkeys([base, *(each.table for each in requests if each.table != "path")]):
        parts = [options, *links, *network.nodes.values(), *requests]
        rules = {str(rule): 0 for rule, _ in found(column, "not used", parts)}
        if rules:
            yield f"{_SUBJECTS[column]} does not use {' or '.join(rules)}"
    if is_paper or not any(each.table == "path" for each in requests):
        return
    swappers = {node for node, others in network.neighbours.items() if len(others) > 1}
    if options.streaming and (obstacle := _obstacle([*requests, *_parts(links, swappers)])):
        yield f"streaming is not used where {obstacle}"
    if options.streaming and any(
        len(getattr(each, "nodes", None) or ()) > MAX_STREAM_LINKS + 1 for each in requests
    ):
        yield f"streaming is not used on a route of more than {MAX_STREAM_LINKS} links"
    if options.streaming and any(link.resources for link in links):
        yield "streaming is not used on a route that has more links of a resource than its capacity"
    if link := next((link for link in links if link.modes > most_modes(link)), None):
        rule, node = next(found("grid", "one mode", filter(None, link.ends)))
        yield f"link {link.name!r} uses one mode, since {node} sets {rule}"
