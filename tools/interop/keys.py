"""The keys of the hardware that another simulator honours. It lists them, so a new key is never ignored."""

from collections.abc import Iterable, Iterator, Mapping

from msgspec import structs

from apcd.core.network.checked import DERIVED
from apcd.core.network.link import SOURCE_KEYS, Link
from apcd.core.network.node import END_KEYS, Node

_AT_AN_END = {*DERIVED, "name", "t2_s", "memory_noise", "p_bsm", "t_1q_s", "t_2q_s", "t_meas_s"}
_BY_ALL = {"link": _AT_AN_END - {"resources"} | {*SOURCE_KEYS, "modes"}, "node": _AT_AN_END}
_IDEAL = {field.name: field.default for field in structs.fields(Link) if field.name in END_KEYS}


def unhonoured(links: Iterable[Link], more: Mapping[str, set[str]]) -> Iterator[tuple[Link | Node, str]]:
    """Each key that is set on the links or their nodes, but for those above and ``more`` of that table."""
    for part in (part for link in links for part in (link, *link.ends) if part):
        for field in structs.fields(part):
            key, unset = field.name, (field.default, _IDEAL.get(field.name))  # A node may spell it out.
            if key not in _BY_ALL[part.table] | more[part.table] and getattr(part, key) not in unset:
                yield part, "[[resource]]" if key == "resources" else key
