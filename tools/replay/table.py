"""A replay's scores for the terminal."""

from collections.abc import Iterator

from rich.console import Group, RenderableType
from rich.text import Text

from apcd.commands.render import new_table
from apcd.terminal import format_duration, printable
from apcd.tools.replay.result import ADAPTIVE, ORACLE, STATIC, ReplayResult, RequestResult


def score_tables(result: ReplayResult, *, synthetic: bool) -> RenderableType:
    kind = "synthetic sample" if synthetic else "sample"
    samples = f"{result.samples:,} {kind}{'s' * (result.samples != 1)}"
    scored = f", scored on {result.basis}" * (result.truth or result.estimated)
    heading = f"{samples} over {format_duration(result.end - result.start)}{scored}"
    parts = [part for name, request in result.requests.items() for part in _request(name, request)]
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
        cells += [format_duration(score.seconds_below_target), f"{score.plan_changes:,}"]
        table.add_row(policy + " *" * bool(score.note), *cells, style="bold" if policy == ADAPTIVE else None)
        if score.note:
            notes.append(Text(f"* {policy}: {printable(score.note)}", style="dim"))
    yield table
    yield from notes
    if folded:
        first = f"{folded[0]}: {printable(request.scores[folded[0]].note or '')}"
        count = "1 static policy" if len(folded) == 1 else f"{len(folded)} static policies"
        yield Text(f"{count} can never run ({first})", style="dim")
    yield from _verdict(request)


def _verdict(request: RequestResult) -> Iterator[Text]:
    adaptive = request.scores[ADAPTIVE].good_pairs
    others = {name: s.good_pairs for name, s in request.scores.items() if name not in (ADAPTIVE, ORACLE)}
    best = max(others, key=others.__getitem__, default=None)
    if not adaptive and request.changes and (reason := request.changes[-1].plan.reason):
        yield Text(f"adaptive delivered nothing: {printable(reason)}")
    elif adaptive and best and others[best]:
        yield Text(f"adaptive delivered {adaptive / others[best]:.2f} times the best baseline, {best}")
        if request.scores[ADAPTIVE].cannot_be_told_from(request.scores[best]):
            ranges = [
                " to ".join(map(_pairs, request.scores[name].good_pairs_range)) for name in (ADAPTIVE, best)
            ]
            yield Text(
                f"but the log is too noisy to tell them apart: {ranges[0]} good pairs, against {ranges[1]}"
            )
    elif adaptive and best:
        yield Text("no baseline delivered a good pair")


def _pairs(count: float) -> str:
    return f"{count:,.0f}" if abs(count) >= 100 else f"{count:.3g}"
