"""Counts of raw pairs and heralds, pooled into readings with a stated error, for hindsight to smooth."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from apcd.core.belief.counts import BASES, ENOUGH_HERALDS, Measured, counted_loss
from apcd.core.engine.estimation.level import Trust
from apcd.core.engine.estimation.metrics import ERROR_SHARE, METRICS
from apcd.core.engine.estimation.monitor import Estimate
from apcd.core.engine.estimation.sample import alpha_of, error_shares, fidelity_from, raw_pair, usual_shares
from apcd.core.network.link import Link
from apcd.protocol.plans.steps import Generate
from apcd.protocol.wire.measuring import Counts
from apcd.tools.replay.hindsight import COUNTED, Hindsight

_ENOUGH_TESTS = 50  # In a basis. A few of them then go wrong, so the error is about normal.


def raw_probe(sample: Mapping[str, Any]) -> Generate | None:
    """The one step of a probe that tested raw pairs at once."""
    probe = sample.get("probe")
    step = probe.steps[0] if probe and len(probe.steps) == 1 and not probe.hold_s else None
    return step if isinstance(step, Generate) else None


class Pools:
    """Of one link. A reading holds from the first count in it."""

    def __init__(self, configured: Link, hindsight: Hindsight) -> None:
        self._configured = self._link = configured
        self._hindsight, self._series = hindsight, dict[str, Estimate]()
        self._tests: dict[tuple[str, float | None], tuple[int, int]] = {}
        """By basis and alpha."""
        self._alpha: float | None = None
        self._tests_from = self._heralds_from = self._attempts = 0.0
        self._heralds, self._herald_chance = 0, configured.attempt_success

    def take(self, sample: Mapping[str, Any], link: Link, now: float) -> None:
        """A checked sample. ``link`` is as the instruments have it."""
        self._link, alpha = link, alpha_of(link, sample)
        if "heralds" in sample:
            self._add_heralds(sample["attempts"], sample["heralds"], alpha, now)
        self._add_tests(sample.get("counts", {}), alpha, now)
        if step := raw_probe(sample):
            self._add_tests(sample["probe"].counts, step.alpha, now)

    def finish(self) -> None:
        """Counts that never filled a pool make no series, and are left to the belief."""
        if "loss_db" in self._series:
            self._read_loss()
        if "f0" in self._series or self._is_full(BASES):
            self._read_state()

    def _add_heralds(self, attempts: int, heralds: int, alpha: float | None, now: float) -> None:
        if not self._attempts:
            self._heralds_from, self._alpha = now, alpha
        self._attempts += attempts * (alpha / self._alpha if alpha and self._alpha else 1.0)
        self._heralds += heralds
        if max(self._heralds, self._attempts * self._herald_chance) >= ENOUGH_HERALDS:
            self._read_loss()

    def _read_loss(self) -> None:
        if attempts := max(round(self._attempts), self._heralds):
            loss = counted_loss(self._link, attempts, self._heralds, self._alpha)
            self._note("loss_db", self._configured.total_loss_db, loss, self._heralds_from)
            self._herald_chance, self._attempts, self._heralds = (self._heralds + 0.5) / attempts, 0.0, 0

    def _add_tests(self, counts: Counts, alpha: float | None, now: float) -> None:
        """Bases may take turns, so a pool is read when one that has enough comes again."""
        if self._is_full(counts):
            self._read_state()
        if not self._tests:
            self._tests_from = now
        for basis, (same, total) in counts.items():
            if total:
                before = self._tests.get((basis, alpha), (0, 0))
                self._tests[basis, alpha] = (before[0] + same, before[1] + total)

    def _is_full(self, bases: Iterable[str]) -> bool:
        return any(self._tested(basis) >= _ENOUGH_TESTS for basis in bases)

    def _tested(self, basis: str) -> int:
        return sum(total for (own, _), (_, total) in self._tests.items() if own == basis)

    def _read_state(self) -> None:
        errors, link = defaultdict[str, Measured](lambda: Measured(0.0, 0.0)), self._link
        if "loss_db" in self._series and link.alpha:  # It sets the part of the heralds that are dark counts.
            link = link.updated({"loss_db": METRICS["loss_db"].value(self._series["loss_db"].level)})
        for (basis, alpha), tests in self._tests.items():
            for rate, variance in raw_pair(link, {"counts": {basis: tests}}, alpha).values():
                part, (sum_, doubt) = tests[1] / self._tested(basis), errors[basis]
                errors[basis] = Measured(sum_ + part * rate, (doubt or 0.0) + part**2 * (variance or 0.0))
        self._tests, since = {}, self._tests_from
        if fidelity := fidelity_from(errors, usual_shares(self._configured)):
            level = self._note("f0", self._configured.state[0], fidelity, since)
            for share in error_shares(self._configured, errors, level) if len(errors) > 1 else ():
                self._note(*share, since)

    def _note(self, key: str, known: float, reading: Measured, since: float) -> float:
        """Returns the level so far."""
        if key not in self._series:
            name, metric = (COUNTED, self._link.name, key), METRICS.get(key, ERROR_SHARE)
            self._series[key] = self._hindsight.noting(name, metric, known, None, Trust())
        self._series[key].add(*reading, since)
        return self._series[key].level
