"""What one request has learnt, on each route that it was reported on."""

import math
import zlib
from collections.abc import Iterator, Mapping

import msgspec
from msgspec import Struct, structs

from apcd.core.engine.feedback.correction import Correction, corrected
from apcd.core.engine.feedback.fit import fit
from apcd.core.engine.feedback.record import RouteRecord
from apcd.core.engine.feedback.tally import Report, Tally
from apcd.core.models.path import PathModel
from apcd.core.models.registry import path_model
from apcd.core.network.link import Link
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network, Route
from apcd.errors import InputError
from apcd.protocol.plans.plan import Plan

Links = Mapping[str, Link]
Nodes = tuple[str, ...]

_LAWS = ("model", "gate_noise", "purify_gates", "swap_gates")
_MOST_ROUTES = 8
_REPORTS_PER_TRIAL = 2
_KEPT_AFTER_A_PAUSE = 0.25
_PROBE = 0.25  # Of a standard deviation, since the fidelity is far from linear over a whole one.
_DOUBT_HEEDED = 0.7  # Running a plan is what settles the doubt about it, so that is worth some risk.


class Learning(Struct, frozen=True):
    """Frozen, so that a search can have it on another thread. This is also its stored form."""

    routes: tuple[RouteRecord, ...] = ()
    """The one that was reported last comes last."""
    unfitted: tuple[Nodes, ...] = ()
    """The routes with reports that their correction does not reflect yet."""
    applied: float = 1.0
    """The part of the correction that is in use. It is less during a trial, when all of it leaves no plan."""
    trial_reports: int = 0
    """How many more reports the trial is to go on for."""

    @property
    def corrects(self) -> bool:
        return self.cutoffs_fail or any(record.correction for record in self.routes)

    @property
    def cutoffs_fail(self) -> bool:
        return any(record.cutoffs_fail for record in self.routes)

    def record_of(self, nodes: Nodes) -> RouteRecord | None:
        return next((record for record in self.routes if record.nodes == nodes), None)

    def highest_rate_hz(self, plan: Plan) -> float:
        """That the reports of its own steps leave likely."""
        record = self.record_of(plan.nodes)
        tally = record.tally_of(plan.steps) if record else None
        return tally.highest_rate_hz() if tally else math.inf

    def with_report(
        self,
        report: Report,
        target: float,
        links: Links,
        network: Network,
        options: PlannerOptions,
        predictor: PathModel | None = None,
    ) -> "Learning":
        route = network.route(report.nodes).with_values(links)
        working = [link if link.up else link.updated({"up": True}) for link in route.links]
        predictor = predictor or path_model(route, report.steps, options)
        predicted = promised = predictor.predict(working, 0.0)
        before = self.record_of(report.nodes) or RouteRecord(
            report.nodes, checksum(report.nodes, network, options)
        )
        if before.correction and not report.pairs:
            believed = self._on(Route(route.nodes, tuple(working)), before.correction)
            promised = predictor.predict(list(believed.values()), 0.0)
        record = before.with_report(Tally.of(report, working, predicted), promised.rate_hz)
        is_news = (before.cutoffs_fail or record.cutoffs_fail) or (
            record.confirmed and (record.correction or record.refutes_the_model(predicted.fidelity - target))
        )
        routes = (*[one for one in self.routes if one.nodes != report.nodes], record)[-_MOST_ROUTES:]
        unfitted = {*self.unfitted, *[report.nodes] * bool(is_news)}
        return Learning(
            routes,
            tuple(one.nodes for one in routes if one.nodes in unfitted),
            self.applied,
            max(self.trial_reports - 1, 0),
        )

    def fitted(self, links: Links, network: Network, options: PlannerOptions) -> "Learning":
        """This is slow, so it belongs to a search."""
        routes = []
        for record in self.routes:
            correction = record.correction
            if record.nodes in self.unfitted and record.confirmed:
                route = network.route(record.nodes).with_values(links)
                correction = fit(route, record.confirmed, options, correction)
            routes.append(structs.replace(record, correction=correction))
        return structs.replace(self, routes=tuple(routes), unfitted=())

    def with_fit(self, fitted: "Learning", started_from: "Learning") -> "Learning":
        """With a search's corrections. Reports may have come while it ran."""
        routes = tuple(
            structs.replace(record, correction=theirs.correction)
            if (theirs := fitted.record_of(record.nodes))
            else record
            for record in self.routes
        )
        unfitted = tuple(
            one for one in self.unfitted if self.record_of(one) is not started_from.record_of(one)
        )
        return Learning(routes, unfitted, fitted.applied, self.trial_reports)

    def on_trial(self) -> "Learning":
        """The hardware may have been mended while the path was idle."""
        routes = tuple(record.faded(_KEPT_AFTER_A_PAUSE) for record in self.routes)
        return structs.replace(self, routes=routes, trial_reports=_REPORTS_PER_TRIAL)

    def still_valid(self, network: Network, options: PlannerOptions) -> "Learning | None":
        """Without the routes that are gone or were described anew."""
        routes = tuple(one for one in self.routes if one.described == checksum(one.nodes, network, options))
        unfitted = tuple(one.nodes for one in routes if one.nodes in self.unfitted)
        return structs.replace(self, routes=routes, unfitted=unfitted) if routes else None

    def corrected(self, links: Links, network: Network, last: Nodes = ()) -> dict[str, Link]:
        """The links that are corrected. On a link of two routes, ``last`` or else the newer decides."""
        found: dict[str, Link] = {}
        for record in sorted(self.routes, key=lambda record: record.nodes == last):
            if record.correction and self.applied:
                found |= self._on(network.route(record.nodes).with_values(links), record.correction)
        return found

    def alternatives(self, nodes: Nodes, links: Links, network: Network) -> Iterator[tuple[Links, float]]:
        """The route's links with the correction off in each independent way, and by how many deviations."""
        if (record := self.record_of(nodes)) and (correction := record.correction):
            route = network.route(nodes).with_values(links)
            for step in correction.doubts:
                moved = tuple(a + _PROBE * b for a, b in zip(correction.parameters, step, strict=True))
                yield self._on(route, structs.replace(correction, parameters=moved)), _PROBE / _DOUBT_HEEDED

    def _on(self, route: Route, correction: Correction) -> dict[str, Link]:
        parameters = [self.applied * one for one in correction.parameters]
        return {link.name: link for link in corrected(route.links, parameters, correction.other_memory_noise)}


def checksum(nodes: Nodes, network: Network, options: PlannerOptions) -> int:
    """Of what the config says about a route. It is stored, so only an edit of the config may change it."""
    try:
        links = network.route(nodes).links
    except InputError:
        return -1
    laws = {key: value for key, value in _stated(options).items() if key in _LAWS}
    hardware = [_stated(link) | {"ends": [end and _stated(end) for end in link.ends]} for link in links]
    return zlib.crc32(msgspec.msgpack.encode((hardware, laws), order="sorted"))


def _stated(table: Struct) -> dict[str, object]:
    """Without the defaults, since a later release may add keys or change what they default to."""
    return {f.name: value for f in structs.fields(table) if (value := getattr(table, f.name)) != f.default}
