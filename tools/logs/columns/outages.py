"""Measurements that say a link is down by taking an impossibly good or bad value.

``OutageSigns`` marks them as a file is read. ``LinkStates`` turns the marks into ``up`` once the samples
of all files are in time order, for only then is it known which outage a value ends.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from apcd.core.network.link import MAX_LOSS_DB
from apcd.protocol.wire.messages import QBERS
from apcd.tools.logs.text.notes import Notes
from apcd.trace_file import Sample

RAW_KEYS = frozenset({"qber", "key_rate", "transmittance"})
"""Under the last two stand whether there is any key, and loss_db. Once marked, all say if the link works."""

_NEEDS_LIGHT = frozenset({"f0", "bell", "loss_db", "counts", *QBERS})


class OutageSigns:
    """A link's QBER and key rate may come in one row, or in two with the same time."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._latest: dict[str, tuple[float, bool | None, int, dict[str, float]]] = {}
        """By link: a time, whether there was key then, and the line and the zero QBERs that wait to know."""

    def mark(self, line: int, ts: float, link: str, values: dict[str, Any]) -> None:
        if values.get("loss_db") == math.inf:
            self._notes.remark("an infinite loss is read as an outage")
            values["transmittance"] = values.pop("loss_db")
        if (loss_db := values.get("transmittance")) is not None:
            values["transmittance"] = loss_db <= MAX_LOSS_DB
            if loss_db <= MAX_LOSS_DB:
                values["loss_db"] = loss_db
        rates = {key: values.pop(key) for key in ("error_rate", *QBERS) if key in values}
        at, has_key, zero_line, zeros = self._latest.get(link, (ts, None, 0, {}))
        if at != ts or (rates and "key_rate" in values):
            self._give_up(zero_line)
            has_key, zero_line, zeros = None, 0, {}
        has_key = values.get("key_rate", has_key)
        if values.get("key_rate") is False:  # A poor link makes pairs, but no key.
            del values["key_rate"]
        if rates and not any(rates.values()):
            zero_line, zeros, rates = line, zeros | rates, {}
        if zero_line and has_key is False:
            self._notes.remark("a zero QBER with a zero key rate is read as an outage")
            values.pop("f0", None)
            values["qber"] = False
        elif rates or (zero_line and has_key):
            values |= zeros | rates | {"qber": True}
            zero_line, zeros = 0, {}
        self._latest[link] = (ts, has_key, zero_line, zeros) if has_key is None else (ts, has_key, 0, {})

    def finish(self) -> None:
        for _, _, zero_line, _ in self._latest.values():
            self._give_up(zero_line)

    def _give_up(self, zero_line: int) -> None:
        if zero_line:
            why = "a zero QBER with no key rate may be an outage (see --map COLUMN=key_rate)"
            self._notes.skip(zero_line, "cell", why)


class LinkStates:
    """A logged outage lasts until a logged ``up``. An inferred one also ends at an ordinary value."""

    def __init__(self) -> None:
        self._logged_up: dict[str, bool] = {}
        self._last_given: dict[str, bool] = {}
        self._signs: dict[str, dict[str, float]] = {}
        """Of each link in an inferred outage, the measurements that show it, and when each last did."""

    def settled(self, samples: Iterable[Sample]) -> Iterator[Sample]:
        """The samples with ``up`` in place of their marks, unless that leaves nothing."""
        signs, is_unmarked = self._signs, RAW_KEYS.isdisjoint
        for sample in samples:
            link, values = sample.link, sample.values
            if "up" in values:
                self._logged_up[link] = self._last_given[link] = values["up"]
            if (link in signs and sample.kind == "link") or not is_unmarked(values):
                self._settle(sample.ts, link, values)
                if not values:
                    continue
            yield sample

    def _settle(self, ts: float, link: str, values: dict[str, Any]) -> None:
        marks = {key: values.pop(key) for key in RAW_KEYS & values.keys()}
        signs = self._signs.pop(link, {})
        if signs and (any(marks.values()) or values.get("up") or not _NEEDS_LIGHT.isdisjoint(values)):
            # Other values of the outage's own moment do not end it.
            signs = {key: at for key, at in signs.items() if at == ts and key not in marks}
        if (shows_outage := False in marks.values()) or signs:
            self._signs[link] = signs | {key: ts for key, works in marks.items() if not works}
        up = link not in self._signs and self._logged_up.get(link, True)
        if shows_outage or "up" in values or up is not self._last_given.get(link):
            values["up"] = self._last_given[link] = up
