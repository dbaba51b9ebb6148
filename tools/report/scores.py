"""The figures of a report: who delivered how much."""

from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

from apcd.terminal import format_duration
from apcd.tools.replay.result import (
    ADAPTIVE,
    STATIC,
    RequestResult,
    Score,
    rivals,
    standings,
)
from apcd.tools.report.markup import Content, element, table

_HEADINGS = ("good pairs", "below target", "plan changes", "regret")


def featured(request: RequestResult) -> dict[str, str]:
    """The policies that are drawn, each with its style: of the static ones, only the best."""
    styles = {policy: policy for policy in request.scores if not policy.startswith(STATIC)}
    static = {policy: score for policy, score in request.scores.items() if policy.startswith(STATIC)}
    if static:
        styles[max(static, key=lambda policy: static[policy].good_pairs)] = STATIC
    return styles


def score_tables(request: RequestResult, duration_s: float) -> Iterator[Element]:
    styles = featured(request)
    yield _score_table(request, styles, duration_s)
    if others := {policy: STATIC for policy in request.scores if policy not in styles}:
        summary = element("summary", f"The other static plans ({len(others)})")
        yield element("details", summary, _score_table(request, others, duration_s))


def overview(requests: Mapping[str, RequestResult], anchors: Mapping[str, str], duration_s: float) -> Element:
    rows = []
    for name, request in requests.items():
        found = standings({name: request})
        gains = [f"{gain:.2f}× {policy}" for policy in rivals(found) if (gain := found[policy].adaptive_gain)]
        link = element("a", name, href=f"#{anchors[name]}") if name in anchors else name
        rows.append([link, ", ".join(gains), *_cells(request.scores[ADAPTIVE], duration_s)])
    return table("overview", ("request", "gain", *_HEADINGS), rows)


def format_count(count: float) -> str:
    """Three figures, or all of them for a whole number that is short enough to read."""
    for word, size in (("trillion", 1e12), ("billion", 1e9), ("million", 1e6)):
        if size <= abs(count) < 999.5 * size:
            return f"{count / size:#.3g}".rstrip(".") + f" {word}"
    return f"{count:,.0f}" if 100 <= abs(count) < 1e6 else f"{count:.3g}"


def _score_table(request: RequestResult, styles: Mapping[str, str], duration_s: float) -> Element:
    most = max(score.good_pairs for score in request.scores.values()) or 1.0
    rows = []
    for policy, style in styles.items():
        score = request.scores[policy]
        bar = element("div", class_=f"bar {style}", style=f"width:{100 * score.good_pairs / most:.1f}%")
        note = element("small", score.note) if score.note else None
        rows.append([policy, element("div", bar, note), *_cells(score, duration_s)])
    return table("scores", ("policy", "", *_HEADINGS), rows)


def _cells(score: Score, duration_s: float) -> list[Content]:
    below = round(score.seconds_below_target, 2)
    return [
        format_count(score.good_pairs),
        f"{format_duration(below)} ({below / (duration_s or 1.0):.1%})",
        f"{score.plan_changes:,}",
        "" if score.regret is None else format_count(score.regret),
    ]
