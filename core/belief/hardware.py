"""The belief about all links and nodes, and the links as the planners are to take them."""

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from apcd.core.belief.experiments import Expected, Experiment
from apcd.core.belief.filter import Block, Filter, Slopes
from apcd.core.belief.laws import Arrivals, Count, Failures
from apcd.core.belief.variables import (
    ERRORS,
    LACK,
    OF_NODE,
    OF_RATE,
    OF_STATE,
    READ_AS,
    Key,
    Prior,
    described,
    error_mix,
    links_of,
    node_value,
    prior,
    shifted,
)
from apcd.core.belief.watch import Watch
from apcd.core.kernels.records import Floats
from apcd.core.network.link import Link
from apcd.core.network.topology import Network

_WORTH_SHOWING = 0.05  # Of a deviation. The planners' links stand still for less, which saves predictions.
_DOUBT_OF_A_READING = 0.3  # An instrument may be off by this part of what a config may.
_LEAST_WEAR = 0.02  # Of the config's. A node with none would lose the variable.
_BROKEN = 5.0  # Deviations of the prior. No config is so far off.
_FADED_OUT = 6.0  # Time constants, after which nothing worth keeping is left.


class Belief:
    """``said`` has the links as the config and the instruments have them, and ``links`` as believed."""

    def __init__(self, network: Network) -> None:
        self.network, self.filter = network, Filter()
        self.said, self.links = dict(network.links), dict(network.links)
        self.changed: dict[str, None] = {}
        """The links with news that no request has been told of."""
        self.watches: dict[str, Watch] = {}
        """Of the links that something was counted on."""
        self.news_at: dict[str, float] = {}
        """When the belief about each of those last moved."""
        self.updates = 0
        self._offsets: dict[Key, float] = {}
        self._read: set[Key] = set()

    @property
    def dark(self) -> list[str]:
        return [name for name, watch in self.watches.items() if watch.is_dark]

    def configure(self, network: Network, said: dict[str, Link]) -> None:
        """An edit of the config is the later word, so what was learnt of that value is forgotten."""
        edited = [key for key in self.filter.homes if described(key, network) != described(key, self.network)]
        self.network, self.said, self.links = network, said, {}
        self.watches = {name: watch for name, watch in self.watches.items() if name in said}
        self.filter.forget(edited)
        self._offsets = {key: offset for key, offset in self._offsets.items() if key in self.filter.homes}
        for link in said.values():
            self.links[link.name] = self._believed(link)

    def say(self, link: Link) -> None:
        """An instrument has changed its values."""
        self.said[link.name] = link
        self.links[link.name] = self._believed(link) if self.watches else link
        self.changed[link.name] = None

    def read_anew(self, metric: str, owners: Iterable[str]) -> None:
        """An instrument's first reading replaces the value that the variables were added to."""
        keys = [Key(quantity, owner) for owner in owners for quantity in READ_AS.get(metric, ())]
        self._read.update(keys)
        if self.watches:
            self.forget(keys)

    def forget(self, keys: Collection[Key]) -> None:
        known = [key for key in keys if key in self.filter.homes]
        self.filter.forget(known)
        self._hold(known)

    def forget_links(self, names: Collection[str]) -> None:
        """With their nodes."""
        for name in names:
            self.watches.pop(name, None)
        nodes = {node for name in names for node in self.said[name].nodes}
        self.forget([*_own_keys(names), *(Key(quantity, node) for node in nodes for quantity in OF_NODE)])
        self._show(names)

    def counted(self, owner: str, *, of_node: bool = False) -> list[str]:
        """The metrics of a link or a node that counts have a say in."""
        metrics = ("t2_s", "p2", "p_meas") if of_node else ("f0", "loss_db")
        found = [one for one in metrics if Key(READ_AS[one][0], owner) in self.filter.homes]
        return [*found, *["bell"] * ("f0" in found)]

    def f0_sd(self, link: str, now: float) -> float:
        slopes = {Key(quantity, link): 1.0 for quantity in OF_STATE}
        return math.sqrt(self.filter.estimate(slopes, now)[1]) if link in self.watches else 0.0

    def covariances(self, slopes: Slopes, now: float) -> dict[Key, float]:
        """Of the sum by these slopes, with each variable that bears on it."""
        return self.filter.covariances(slopes, now) | self._uncounted(slopes)

    def variance(self, slopes: Slopes, now: float) -> float:
        unknown = sum(slopes[key] * one for key, one in self._uncounted(slopes).items())
        return self.filter.estimate(slopes, now)[1] + unknown

    def variance_before(self, slopes: Slopes) -> float:
        """What it would be with nothing counted."""
        homes, variance = self.filter.homes, 0.0
        for key, slope in slopes.items():
            block = homes.get(key)
            variance += (slope * (block.rows["sd"][block.index[key]] if block else self._prior(key).sd)) ** 2
        return float(variance)

    def _uncounted(self, slopes: Slopes) -> dict[Key, float]:
        homes = self.filter.homes
        return {key: slope * self._prior(key).sd ** 2 for key, slope in slopes.items() if key not in homes}

    # Evidence

    def take_failures(
        self,
        experiment: Experiment,
        expected: Expected,
        failures: dict[int, Failures],
        now: float,
        lack: Key | None = None,
    ) -> bool:
        """``lack`` is that of the request whose pairs were tested. Says whether something jumped."""
        if not failures:
            return False
        keys, slopes = expected.keys, expected.slopes
        if lack:
            # Each of the three error rates is two thirds of the infidelity.
            column = np.where(np.arange(len(slopes)) < 3, -2.0 / 3.0 * experiment.contrast(self.links), 0.0)
            keys, slopes = [*keys, lack], np.column_stack([slopes, column])
        has_jumped = self._take(keys, slopes[list(failures)], list(failures.values()), now)
        for link in experiment.route.links:
            watch = self._watch(link.name, now)
            watch.heard(now)
            if has_jumped:
                watch.upset_at = now
        return has_jumped

    def take_heralds(self, name: str, attempts: int, heralds: int, alpha: float | None, now: float) -> None:
        """Attempts without a herald wait for one. On a link that went dark, they say nothing of its loss."""
        watch, link = self._watch(name, now), self.links[name]
        expected = attempts * link.success_at(alpha)
        if heralds:
            expected += 0.0 if watch.is_dark else watch.missed
            # Dark counts do not follow the loss, and their noise makes the rest tell less.
            true = 1.0 - 2.0 * link.p_dark / link.success_at(alpha)
            count = Arrivals(true * max(heralds - (1.0 - true) * expected, 0.0), true * true * expected)
            watch.missed, watch.stalled_s, watch.was_dark = 0.0, 0.0, False
            if self._take([Key("heralds", name)], np.ones((1, 1)), [count], now):
                watch.upset_at = now
        else:
            watch.missed += expected
        self._judge_darkness(name, now)

    def expect_reports(self, links: Iterable[Link], gap_s: float, now: float) -> None:
        """Even a request's first report says how soon the next is due."""
        for link in links:
            watch = self._watch(link.name, now)
            watch.gap_s = min(watch.gap_s, gap_s)

    def take_stall(self, name: str, seconds: float, now: float) -> None:
        """A probe made no pair in this time."""
        self._watch(name, now).stalled_s += seconds
        self._judge_darkness(name, now)

    def take_pace(self, links: Sequence[Link], pairs: Arrivals, now: float) -> None:
        """While a link's heralds are overdue, that is why the pairs are, and not the pace of all."""
        watches = [self._watch(link.name, now) for link in links]
        if all(self.links[link.name].up for link in links) and not any(one.missed > 3.0 for one in watches):
            self._take([Key("pace", link.name) for link in links], np.ones((1, len(links))), [pairs], now)

    def _take(self, keys: Sequence[Key], slopes: Floats, counts: Sequence[Count], now: float) -> bool:
        """Only what a count depends on becomes a variable. All else is taken at the config's word."""
        for key, matters in zip(keys, np.count_nonzero(slopes, axis=0), strict=True):
            if matters and key not in self.filter.homes:
                self.filter.add(key, self._prior(key), now)
        blocks, has_jumped = self.filter.take(keys, slopes, counts, now)
        self.show_moves(blocks)
        return has_jumped

    def _prior(self, key: Key) -> Prior:
        usual = max((prior(key, self.said[one.name]) for one in links_of(key, self.network)), default=LACK)
        return usual._replace(sd=usual.sd * _DOUBT_OF_A_READING) if key in self._read else usual

    def _watch(self, name: str, now: float) -> Watch:
        self.changed[name], self.news_at[name] = None, now
        return self.watches.get(name) or self.watches.setdefault(name, Watch(now))

    def _judge_darkness(self, name: str, now: float) -> None:
        watch = self.watches[name]
        if watch.is_dark != watch.looks_dark(self.links[name].raw_pair_s):
            watch.is_dark, watch.upset_at = not watch.is_dark, now
            if block := self.filter.homes.get(Key("pace", name)):
                self.forget(list(block.index))  # The other links were blamed for it too.
            self._show([name])

    # Silence

    def fade(
        self, name: str, now: float, *, is_probed: bool, may_fade: Collection[str], is_vague: bool
    ) -> None:
        """What nothing measures any longer becomes unknown, and so a plan may try the link again.

        A probe measures all but the pace. A node fades with the last of its links, which ``may_fade`` names.
        ``is_vague`` says that counts are too few to hold a fault up, which then lasts only from its finding.
        """
        if is_probed:
            self.forget([Key("pace", name)])
            return
        watch = self.watches[name]
        watch.was_dark |= watch.is_dark
        silent_from = watch.silent_from - is_vague * max(watch.heard_at - watch.upset_at, 0.0)
        is_broken = self.is_broken(keys := self._fading(name, may_fade))
        if now > silent_from + (1.0 if is_broken else _FADED_OUT) * watch.fade_s:
            self._watch(name, now)
            watch.faded_at, watch.missed, watch.stalled_s, watch.is_dark = now, 0.0, 0.0, False
            self.forget(keys)
            self._show([name])
        elif now > silent_from and not is_broken:
            kept = math.exp((max(watch.faded_at, silent_from) - now) / watch.fade_s)
            self._watch(name, now).faded_at = now
            if now > silent_from + watch.fade_s:
                watch.missed = watch.stalled_s = 0.0
                self._judge_darkness(name, now)
            self.show_moves(self.filter.fade(keys, kept))

    def fade_lack(self, request: str, link: str, seconds: float, now: float) -> None:
        """Along with one of its links."""
        if (watch := self.watches.get(link)) and now > watch.silent_from:
            if not self.is_broken(keys := [Key("lack", request)]):
                self.show_moves(self.filter.fade(keys, math.exp(-seconds / watch.fade_s)))
            elif now > watch.silent_from + watch.fade_s:
                self.forget(keys)

    def is_broken(self, keys: Iterable[Key]) -> bool:
        """A fault is there or is mended. Plans for a link in between are too slow to show which it is."""
        return any(abs(self._mean(key)) > _BROKEN * self._prior(key).sd > 0.0 for key in keys)

    def has_learnt(self, name: str) -> bool:
        return self.watches[name].is_dark or any(key in self.filter.homes for key in _own_keys([name]))

    def _fading(self, name: str, may_fade: Collection[str]) -> list[Key]:
        keys = _own_keys([name])
        for node in self.said[name].nodes:
            counted = [
                link.name for link in self.network.neighbours[node].values() if link.name in self.watches
            ]
            if name == max(counted) and all(one in may_fade for one in counted):
                keys += [Key(quantity, node) for quantity in OF_NODE]
        return keys

    # The planners' links

    def show_moves(self, blocks: Iterable[Block]) -> None:
        moved: list[Key] = []
        for block in blocks:
            rows, sds = block.rows, np.sqrt(np.abs(block.cov.diagonal()))
            has_moved = np.abs(rows["mean"] - rows["shown"]) > _WORTH_SHOWING * sds
            moved += [key for key, yes in zip(block.index, has_moved.tolist(), strict=True) if yes]
        self._hold(moved)

    def _hold(self, keys: Iterable[Key]) -> None:
        """The filter may believe in less than no error. Links cannot have that, and it keeps the rest."""
        names: dict[str, None] = {}
        self.updates += 1
        for key in {Key("raw", key.owner) if key.quantity in OF_STATE else key for key in keys}:
            links = links_of(key, self.network)
            if not links:
                continue
            if key.quantity == "raw":
                self._hold_state(links[0])
            elif key.quantity in OF_NODE:
                least = min(node_value(key, self.said[link.name]) for link in links)
                self._set(key, max(self._mean(key), least * (_LEAST_WEAR * (key.quantity == "wear") - 1.0)))
            else:
                self._set(key, self._mean(key))
            names |= dict.fromkeys(link.name for link in links)
        self._show(names)

    def _hold_state(self, link: Link) -> None:
        raw = self._mean(key := Key("raw", link.name))
        self._set(key, raw)
        for error, weight, part in zip(ERRORS, self.said[link.name].state[1:], error_mix(link), strict=True):
            offset = min(max(self._mean(key := Key(error, link.name)) + raw * part, -weight), 1.0 - weight)
            self._set(key, offset - raw * part)
            self._offsets[key] = offset

    def _mean(self, key: Key) -> float:
        block = self.filter.homes.get(key)
        return float(block.rows["mean"][block.index[key]]) if block else 0.0

    def _set(self, key: Key, held: float) -> None:
        self._offsets[key] = held
        if block := self.filter.homes.get(key):
            row = block.rows[block.index[key]]
            row["shown"], row["held"] = row["mean"], held

    def _show(self, names: Iterable[str]) -> None:
        for name in names:
            self.links[name], self.changed[name] = self._believed(self.said[name]), None

    def _believed(self, said: Link) -> Link:
        link, watch = shifted(said, self._offsets), self.watches.get(said.name)
        return link.unchecked({"up": False}) if watch and watch.is_dark else link


def _own_keys(links: Iterable[str]) -> list[Key]:
    return [Key(quantity, name) for name in links for quantity in (*OF_STATE, *OF_RATE)]
