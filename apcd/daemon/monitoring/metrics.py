"""The status as Prometheus metrics."""

import asyncio
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from prometheus_client import GCCollector, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from apcd.daemon.process.counters import COUNTERS, Counters
from apcd.errors import ApcdError
from apcd.protocol.wire.replies import Measured, PathStatus, Status
from apcd.settings import split_host

_PATIENCE_S = 10.0  # Prometheus gives up on a scrape after this long, by default.

_Gauges = dict[str, tuple[str, Callable[[Any], float | None]]]

_PATH_GAUGES: _Gauges = {
    "version": ("The version in force.", lambda path: path.version),
    "feasible": ("1 if the plan in force is predicted to meet its target.", lambda path: path.feasible),
    "fidelity": ("The predicted fidelity.", lambda path: path.fidelity),
    "fidelity_low": ("The lower end of the 95% interval of the true fidelity.", lambda path: _bound(path, 0)),
    "fidelity_high": ("The upper end of that interval.", lambda path: _bound(path, 1)),
    "confirmed": ("1 if measurements confirm the target.", lambda path: path.verdict == "confirmed"),
    "confirm_seconds": ("About how long confirming it will take.", lambda path: path.confirm_s),
    "target_fidelity": ("The requested fidelity.", lambda path: path.target_fidelity),
    "goodput_hz": ("What applications can get: 0 if it is not running.", lambda path: path.goodput_hz),
    "share": ("The fraction of the time for which the path has its links.", lambda path: path.share),
    "paused": ("1 if its plan needs a link or a node that is paused.", lambda path: path.paused),
    "blocked": (
        "1 if a node has refused, or not answered, a newer plan.",
        lambda path: path.switch is not None and bool(path.switch.refusals),
    ),
}
_MEASURED_GAUGES: _Gauges = {
    "measured_fidelity": ("The fidelity that the nodes measured.", lambda one: one.fidelity),
    "measured_fidelity_low": ("The lower end of its 95% interval.", lambda one: _bound(one, 0)),
    "measured_fidelity_high": ("The upper end of its 95% interval.", lambda one: _bound(one, 1)),
    "measured_rate_hz": ("The rate that the nodes measured.", lambda one: one.rate_hz),
}
_CORRECTION_GAUGES: _Gauges = {
    "fidelity_correction": ("What counts have added to the predicted fidelity.", lambda one: one.fidelity),
    "rate_correction": ("Their factor on the predicted rate.", lambda one: one.rate_factor),
}
_LINK_GAUGES: _Gauges = {
    "up": ("1 unless the link is down.", lambda link: link.values["up"]),
    "dark": ("1 if it is down because its heralds have stopped.", lambda link: link.dark),
    "stale": ("1 if the link has been silent for too long.", lambda link: link.stale),
    "paused": ("1 if it is paused, or one of its nodes is.", lambda link: link.paused),
    "age_seconds": ("The time since the last sample.", lambda link: link.age_s),
    "f0": ("The fidelity of a raw pair.", lambda link: link.values["f0"]),
    "f0_believed": ("The one that plans are made on.", lambda link: (link.values | link.believed)["f0"]),
    "f0_sd": ("The standard deviation of that.", lambda link: link.f0_sd),
    "loss_db": ("The link's loss.", lambda link: link.values["loss_db"]),
}
_AGENT_GAUGES: _Gauges = {
    "live": ("1 if the node's agent has been heard of late.", lambda agent: agent.state == "live"),
    "paused": ("1 if the node is paused.", lambda agent: agent.paused),
}


def _bound(measured: Measured | PathStatus, end: int) -> float | None:
    return measured.fidelity_interval[end] if measured.fidelity_interval else None


def serve_metrics(
    address: str, counters: Counters, status: Callable[[], Coroutine[None, None, Status]]
) -> None:
    """Serve on threads of its own, which ask the running event loop for the status."""
    ProcessCollector(registry=counters.registry)
    GCCollector(registry=counters.registry)
    counters.registry.register(_StatusCollector(status))
    host, port = split_host(address) or ("", 0)
    try:
        start_http_server(port, {"*": "0.0.0.0", "lo": "127.0.0.1"}.get(host, host), counters.registry)
    except OSError as error:
        raise ApcdError(f"[daemon] metrics: cannot listen on {address}: {error.strerror}") from None


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], Coroutine[None, None, Status]]) -> None:
        self._status = status
        self._loop = asyncio.get_running_loop()

    def collect(self) -> Iterator[Metric]:
        status = asyncio.run_coroutine_threadsafe(self._status(), self._loop).result(_PATIENCE_S)
        yield GaugeMetricFamily("apcd_problems", "How many problems there are.", len(status.ranked_problems))
        labels = ("kind", "severity", "subject")
        problem = GaugeMetricFamily("apcd_problem", "1 for each problem, while it lasts.", labels=labels)
        for one in status.ranked_problems:
            problem.add_metric((one.kind, one.severity, one.subject), 1.0)
        yield problem
        for name, meaning in COUNTERS.items():
            yield CounterMetricFamily(f"apcd_{name}", meaning, status.counters[name])
        live = sum(job.state in ("offered", "waiting", "running") for job in status.jobs)
        yield GaugeMetricFamily("apcd_jobs_live", "How many jobs have not ended.", live)
        paths = status.paths
        yield from _gauges("path", "path", _PATH_GAUGES, {one.path: one for one in paths})
        yield from _gauges("path", "path", _MEASURED_GAUGES, {one.path: one.measured for one in paths})
        yield from _gauges("path", "path", _CORRECTION_GAUGES, {one.path: one.correction for one in paths})
        yield from _gauges("link", "link", _LINK_GAUGES, {one.link: one for one in status.links})
        current = {one.node: one for one in status.agents if one.state != "superseded"}
        yield from _gauges("agent", "node", _AGENT_GAUGES, current)


def _gauges(noun: str, label: str, gauges: _Gauges, subjects: dict[str, Any]) -> Iterator[Metric]:
    for name, (meaning, read) in gauges.items():
        family = GaugeMetricFamily(f"apcd_{noun}_{name}", meaning, labels=[label])
        for key, subject in subjects.items():
            if subject is not None and (value := read(subject)) is not None:
                family.add_metric([key], float(value))
        yield family
