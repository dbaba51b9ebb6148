"""What a replay found. Its size does not grow with the length of the trace."""

import math
from collections.abc import Iterable, Mapping

from msgspec import Struct, to_builtins

from apcd.errors import InputError, suggestion
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Alternative

ADAPTIVE = "adaptive"
ORACLE = "oracle"
FROZEN = "frozen"
PAPER = "paper"
STATIC = "static"
POLICIES = (ADAPTIVE, ORACLE, FROZEN, PAPER, STATIC)
SCORE_COLUMNS = ("good_pairs", "seconds_below_target", "plan_changes", "regret", "note")
LEVEL = 0.005  # A smaller gain or loss does not show in two decimals.


def policies_named(texts: Iterable[str]) -> list[str]:
    """A text may name several, with commas between them."""
    names = [name.strip() for text in texts for name in text.split(",")]
    for name in names:
        if name not in POLICIES:
            hint = suggestion(name, POLICIES)
            raise InputError(f"a policy is one of {', '.join(POLICIES)}, not {name!r}{hint}")
    return names


class Timeline(Struct, frozen=True):
    """Equal bins from the start of the replay to its end. Means are weighted by time."""

    fidelity: tuple[float | None, ...]
    """None in a bin in which no pair was made."""
    lowest_fidelity: tuple[float | None, ...]
    goodput_hz: tuple[float, ...]
    below_target: tuple[float, ...]
    """The fraction of the bin."""


class Score(Struct, frozen=True, kw_only=True):
    """How one policy served one request."""

    good_pairs: float
    seconds_below_target: float
    plan_changes: int
    regret: float | None
    """The good pairs that the oracle delivered beyond these. None if the oracle was not run."""
    note: str | None
    """Why the policy's plan could not be run at some time, such as too few memory qubits."""
    timeline: Timeline
    good_pairs_range: tuple[float, float] = (0.0, 0.0)
    """From the pairs that surely met the target to those that may have, given the noise in the log."""

    @property
    def delivers(self) -> bool:
        """Pairs count by their chance, so a hopeless plan still has a sliver of one."""
        return self.good_pairs >= 1.0

    @property
    def never_ran(self) -> bool:
        return self.note is not None and all(fidelity is None for fidelity in self.timeline.fidelity)

    def cannot_be_told_from(self, other: "Score") -> bool:
        (low, high), (other_low, other_high) = self.good_pairs_range, other.good_pairs_range
        return (low < high or other_low < other_high) and low <= other_high and other_low <= high


class PlanChange(Struct, frozen=True):
    ts: float
    cause: str
    why: str
    plan: AnyPlan


class RequestResult(Struct, frozen=True, kw_only=True):
    target_fidelity: float
    scores: dict[str, Score]
    """By policy: adaptive, oracle, frozen, paper, then those named ``static-…``."""
    changes: tuple[PlanChange, ...]
    """The adaptive policy's first plan and those that followed, up to a limit."""
    changes_omitted: int
    links: tuple[str, ...]
    """Those that the adaptive policy's plans used."""
    frontier: tuple[Alternative, ...]
    """On the last values at which the links were up. Empty for GHZ and CV requests."""
    weight: float = 1.0


class Standing(Struct, frozen=True, kw_only=True):
    """How one policy served several requests as a whole."""

    good_pairs: float
    seconds_below_target: float
    """The mean of the requests, by weight."""
    unserved: tuple[str, ...]
    """The requests that got not one good pair."""
    adaptive_gain: float | None
    """Adaptive's good pairs over these: the geometric mean, by weight, of the requests that both served."""
    gain_in_doubt: bool
    """Whether it is a gain or a loss only through differences that the log's noise could explain."""


def standings(requests: Mapping[str, RequestResult]) -> dict[str, Standing]:
    """Of the policies that all have. A sum of pairs would reward starving the slow requests."""
    every, found = list(requests.values()), {}
    for policy in (name for name in every[0].scores if all(name in one.scores for one in every)):
        rows = [(one.weight, one.scores[ADAPTIVE], one.scores[policy]) for one in every]
        both = [(weight, own, other) for weight, own, other in rows if own.delivers and other.delivers]
        gain = sure = 0.0
        for weight, own, other in both:
            gain += (part := weight * math.log(own.good_pairs / other.good_pairs))
            sure += 0.0 if own.cannot_be_told_from(other) else part
        below_s = sum(weight * other.seconds_below_target for weight, _, other in rows)
        found[policy] = Standing(
            good_pairs=sum(other.good_pairs for *_, other in rows),
            seconds_below_target=below_s / sum(one.weight for one in every),
            unserved=tuple(name for name, one in requests.items() if not one.scores[policy].delivers),
            adaptive_gain=math.exp(gain / sum(weight for weight, *_ in both)) if both else None,
            gain_in_doubt=gain != 0.0 and gain * sure <= 0.0,
        )
    return found


def rivals(found: Mapping[str, Standing]) -> list[str]:
    """The best baseline, and then ``frozen``. To serve more requests comes before any gain."""
    baselines = [policy for policy in found if policy not in (ADAPTIVE, ORACLE)]
    baselines.sort(key=lambda policy: (len(found[policy].unserved), found[policy].adaptive_gain or 0.0))
    return [policy for policy in baselines if policy in (baselines[0], FROZEN)]


class ReplayResult(Struct, frozen=True, kw_only=True):
    start: float
    end: float
    samples: int
    bins: int
    truth: bool = False
    """Whether the scores are on a synthetic trace's values before noise."""
    requests: dict[str, RequestResult]
    estimated: bool = False
    """Whether they are on an estimate, because the log has noise or reports that differ from the model."""

    @property
    def network(self) -> dict[str, Standing]:
        """By policy."""
        return standings(self.requests)

    @property
    def scored_on(self) -> str:
        return "truth" if self.truth else "estimate" if self.estimated else "log"

    @property
    def basis(self) -> str:
        """What the scores are on, in words."""
        return {
            "truth": "the values before noise",
            "estimate": "the best estimate of the true values that the whole log gives",
            "log": "the logged values, in which no noise shows",
        }[self.scored_on]

    def summary(self) -> dict[str, object]:
        """What ``apcd replay --json`` prints."""
        fields = (*SCORE_COLUMNS, "good_pairs_range")
        paths = {
            name: {policy: {key: getattr(score, key) for key in fields} for policy, score in r.scores.items()}
            for name, r in self.requests.items()
        }
        return {
            "network": to_builtins(self.network),
            "paths": paths,
            "start": self.start,
            "end": self.end,
            "samples": self.samples,
            "scored_on": self.scored_on,
        }
