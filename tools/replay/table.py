"""A replay's scores for the terminal."""

from collections.abc import Iterator, Mapping

from rich.console import Group, RenderableType
from rich.text import Text

from apcd.commands.render import new_table
from apcd.terminal import format_duration, printable
from apcd.tools.replay.result import ADAPTIVE, ORACLE, STATIC, ReplayResult, RequestResult
from apcd.tools.replay.verdict import AS_A_WHOLE, by_interest, verdict

_MOST_REQUESTS = 5  # Each takes a screen.


def score_tables(result: ReplayResult, *, synthetic: bool) -> RenderableType:
    kind = "synthetic sample" if synthetic else "sample"
    samples = f"{result.samples:,} {kind}{'s' * (result.samples != 1)}"
    scored = f", scored on {result.basis}" * (result.truth or result.estimated)
    heading = f"{samples} over {format_duration(result.end - result.start)}{scored}"
    ranked, count = by_interest(result.requests, _MOST_REQUESTS)
    parts = [part for name in list(ranked)[:count] for part in _request(name, ranked[name])]
    if count < len(ranked):
        left = f"{len(ranked) - count:,} of {len(ranked):,} requests, on which the least happened"
        parts.append(Text(f"\nLeft out: {left}. --json and --report have them all."))
    if len(ranked) > 1:
        parts += [Text(f"\nThe network: {AS_A_WHOLE}", style="bold"), *_said(ranked)]
    return Group(Text(heading), *parts)


def _request(name: str, request: RequestResult) -> Iterator[RenderableType]:
    yield Text(f"\n{printable(name)}: target fidelity {request.target_fidelity:g}", style="bold")
    oracle = request.scores.get(ORACLE)
    compared = [">of oracle", ">regret"] if oracle else []
    table = new_table("policy", ">good pairs", *compared, ">below target", ">plan changes")
    notes = []
    folded = [name for name, score in request.scores.items() if name.startswith(STATIC) and score.never_ran]
    for policy, score in request.scores.items():
        if policy in folded:
            continue
        cells = [_pairs(score.good_pairs)]
        if oracle:
            cells.append(f"{score.good_pairs / oracle.good_pairs:.1%}" if oracle.good_pairs else "")
            cells.append(_pairs(score.regret or 0.0))
        cells += [format_duration(round(score.seconds_below_target, 2)), f"{score.plan_changes:,}"]
        table.add_row(policy + " *" * bool(score.note), *cells, style="bold" if policy == ADAPTIVE else None)
        if score.note:
            notes.append(Text(f"* {policy}: {printable(score.note)}", style="dim"))
    yield table
    yield from notes
    if folded:
        first = f"{folded[0]}: {printable(request.scores[folded[0]].note or '')}"
        count = "1 static policy" if len(folded) == 1 else f"{len(folded)} static policies"
        yield Text(f"{count} can never run ({first})", style="dim")
    yield from _said({name: request})


def _said(requests: Mapping[str, RequestResult]) -> Iterator[Text]:
    return (Text(printable(sentence)) for sentence in verdict(requests))


def _pairs(count: float) -> str:
    return f"{count:,.0f}" if abs(count) >= 100 else f"{count:.3g}"
