"""The report of a replay: one HTML file, with no script and nothing to fetch."""

from collections.abc import Iterator
from importlib.metadata import version
from importlib.resources import files
from itertools import islice
from pathlib import PurePath
from xml.etree.ElementTree import Element

from msgspec import json

from apcd.config import Config
from apcd.protocol.plans.words import counted
from apcd.terminal import format_duration
from apcd.tools.logs.log import Log
from apcd.tools.replay.result import ADAPTIVE, ReplayResult, RequestResult
from apcd.tools.replay.verdict import AS_A_WHOLE, by_interest, verdict
from apcd.tools.report import figures, scores
from apcd.tools.report.axes import time_axis
from apcd.tools.report.markup import Content, bullets, element, format_moment, page, remark
from apcd.tools.report.telemetry import Telemetry, bin_telemetry

_MOST_REQUESTS = 12  # The charts of more would make the file too large to mail.
_MOST_LINKS = 8  # The style sheet has eight colours.
_MOST_SOURCES = 5  # More names would fill the heading.
_CONTENT_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_TERMS = {
    "good pairs": "Pairs delivered while the plan in force met the target. They are predicted, by the "
    "operational model on the link values of each moment, and not measured. Where the log is noisy, they "
    "count by the chance that the target was truly met.",
    "below target": "The time in which the plan in force missed the target or could not run.",
    "regret": "The good pairs that the oracle delivered beyond a policy's own.",
    "adaptive": "The daemon's own decisions, with the settings below.",
    "oracle": "Plans again whenever the very values that are scored have moved.",
    "frozen": "Keeps one plan: the config's or one of adaptive's, whichever suits the whole log best.",
    "paper": "The daemon's decisions, with the planner of Kulkarni, Sünkel and Kölle.",
    "static": "The same rounds of one protocol on every link.",
}


def render_page(result: ReplayResult, log: Log, config: Config) -> str:
    style = Element("style")
    style.text = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    policy = element("meta", http_equiv="Content-Security-Policy", content=_CONTENT_POLICY)
    body = (_header(result, log), element("main", *_main(result, log, config)), _footer(config))
    return page(f"Replay of {_sources(log)}", (policy, style), body)


def _sources(log: Log) -> str:
    names = (PurePath(source).name for source in log.sources[:_MOST_SOURCES])
    more = len(log.sources) - _MOST_SOURCES
    return ", ".join(names) + (f" and {more} more" if more > 0 else "")


def _header(result: ReplayResult, log: Log) -> Element:
    label = element("mark", "synthetic data") if log.synthetic else None
    period = f"{format_moment(result.start)} to {format_moment(result.end)} UTC"
    facts = f"{counted(result.samples, 'sample')} over {format_duration(result.end - result.start)}, {period}"
    facts += f", scored on {result.basis}"
    notes = None
    if log.notes:
        summary = element("summary", f"Skipped or assumed in reading the logs ({len(log.notes)})")
        notes = element(
            "details", summary, bullets("ul", log.notes), open="" if len(log.notes) <= 5 else None
        )
    return element("header", element("h1", f"Replay of {_sources(log)} ", label), remark(facts), notes)


def _main(result: ReplayResult, log: Log, config: Config) -> Iterator[Element]:
    ranked, count = by_interest(result.requests, _MOST_REQUESTS)
    shown = dict(islice(ranked.items(), count))
    anchors = {name: f"request{number}" for number, name in enumerate(shown, 1)}
    if len(ranked) > 1:
        yield element("h2", "The network ", element("small", AS_A_WHOLE))
        yield bullets("ul", verdict(ranked))
        yield element("h2", "All requests under adaptive control")
        yield scores.overview(ranked, anchors, result.end - result.start)
    if count < len(ranked):
        yield remark(f"Not drawn: the last {len(ranked) - count:,}, the quietest. --timeline has them all.")
    links = {link: config.network.links[link] for request in shown.values() for link in request.links}
    telemetry = bin_telemetry(log, links, result)
    for name, request in shown.items():
        yield element("section", *_request(name, request, result, telemetry), id=anchors[name])


def _request(
    name: str, request: RequestResult, result: ReplayResult, telemetry: Telemetry
) -> Iterator[Content]:
    time = time_axis(result.start, result.end)
    yield element("h2", name, " ", element("small", f"target fidelity {request.target_fidelity:g}"))
    yield bullets("ul", verdict({name: request}))
    yield from scores.score_tables(request, result.end - result.start)
    yield element("h3", "What each policy is predicted to deliver")
    yield figures.delivery(request, time)
    if request.links:
        yield element("h3", "Telemetry")
        links = _worst_links(request, telemetry)
        yield figures.link_values(telemetry, links, time)
        if len(links) < len(request.links):
            yield remark(f"Of {len(request.links):,} links, the {len(links)} whose fidelity fell lowest.")
    if request.changes:
        yield element("h3", "Plan changes under adaptive control")
        yield from figures.plan_changes(request, time)
    if request.frontier:
        yield element("h3", "Frontier")
        yield figures.frontier(request.frontier, request.target_fidelity, ADAPTIVE)
        yield remark("On the last values at which the links were up. Filled points meet the target.")


def _worst_links(request: RequestResult, telemetry: Telemetry) -> list[str]:
    reporting = {link for link, _ in telemetry}

    def standing(link: str) -> tuple[bool, float]:
        lows = telemetry[link, "f0"].lowest if (link, "f0") in telemetry else []
        return link not in reporting, min((low for low in lows if low is not None), default=1.0)

    worst = sorted(request.links, key=standing)[:_MOST_LINKS]
    return [link for link in request.links if link in worst]


def _footer(config: Config) -> Element:
    terms = (part for term, text in _TERMS.items() for part in (element("dt", term), element("dd", text)))
    settings = (
        element("p", element("code", f"[{heading}] {json.format(json.encode(table), indent=0).decode()}"))
        for heading, table in (("planner", config.planner), ("replan", config.replan))
    )
    return element(
        "footer",
        element("h2", "How to read this page"),
        element("dl", *terms),
        remark("A line is the mean over a short time, and the shade around it reaches to the extremes."),
        element("details", element("summary", "Settings"), *settings),
        remark(f"Made by apcd {version('apcd')}."),
    )
