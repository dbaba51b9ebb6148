"""Planning from Python, with no daemon."""

import os
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self, overload

from apcd.config import Config, add_request, load_config
from apcd.core.engine.estimation.sample import taken_at_its_word
from apcd.core.models.cv.request import CVRequest
from apcd.core.models.ghz.request import GHZRequest
from apcd.core.models.honours import check_options
from apcd.core.models.requests import AnyRequest
from apcd.core.network.link import Link
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.request import PathRequest
from apcd.core.network.resource import Resource
from apcd.core.network.topology import Network, Route
from apcd.core.planners.planner import AnyPlanner, Nodes
from apcd.core.planners.registry import planner_for
from apcd.core.planners.together import plan_together
from apcd.core.routing.router import Router
from apcd.core.routing.timetable import Timetable
from apcd.errors import of_request
from apcd.protocol.plans.cv import CVPlan
from apcd.protocol.plans.ghz import GHZPlan
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.plans.plan import Alternative, Plan


class APCController:
    """Plans requests on a network whose link values may change. Not thread-safe.

    Every answer is the one that a new controller would give on the present values, but after an
    ``update`` only the work that the link touches is done again.
    """

    def __init__(
        self,
        links: Iterable[Link],
        requests: Iterable[AnyRequest] = (),
        options: PlannerOptions | None = None,
        nodes: Iterable[Node] = (),
        resources: Iterable[Resource] = (),
    ) -> None:
        network = Network(links, nodes, resources)
        self._router = Router(network)
        self._options = options or PlannerOptions()
        check_options(self._options, network)
        self._links = dict(network.links)
        self._requests: dict[str, AnyRequest] = {}
        for request in requests:
            add_request(self._requests, request)
            request.check_against(network)
        self._planners: dict[str, AnyPlanner] = {}
        self._alone: dict[str, AnyPlan] = {}
        self._shared: dict[str, AnyPlan] | None = None
        self._timetable = Timetable()

    @classmethod
    def from_file(cls, file: str | os.PathLike[str]) -> Self:
        """The links, requests and planner options of a config file."""
        return cls.from_config(load_config(file))

    @classmethod
    def from_config(cls, config: Config) -> Self:
        return cls(config.network.links.values(), config.requests, config.planner)

    @property
    def links(self) -> Mapping[str, Link]:
        """The links by name, with their present values."""
        return MappingProxyType(self._links)

    @property
    def requests(self) -> Mapping[str, AnyRequest]:
        return MappingProxyType(self._requests)

    @overload
    def plan(self, request: PathRequest) -> Plan: ...
    @overload
    def plan(self, request: GHZRequest) -> GHZPlan: ...
    @overload
    def plan(self, request: CVRequest) -> CVPlan: ...
    @overload
    def plan(self, request: str) -> AnyPlan: ...
    def plan(self, request: str | AnyRequest) -> AnyPlan:
        """The plan of a named request, with its share of the links, or of a request object, as if alone."""
        if isinstance(request, str):
            return self._plan_together()[of_request(request, self._requests).name]
        plan: AnyPlan = self._planner(request).plan(self._links)
        return self._arranged({request.name: request}, {request.name: plan}).applied(plan)

    def limit(self, request: str) -> str | None:
        """The link or resource on which taking turns limits a named request."""
        self._plan_together()
        return self._timetable.limit(of_request(request, self._requests).name)

    def plan_all(self) -> list[AnyPlan]:
        """One plan for each request, in their order."""
        return list(self._plan_together().values())

    def frontier(self, request: str | PathRequest) -> tuple[Alternative, ...]:
        """The plans that trade rate against fidelity on a path's best route, fastest first."""
        asked = of_request(request, self._requests) if isinstance(request, str) else request
        return self._planner(asked).frontier(self._links)

    def update(self, link: str, **values: Any) -> None:
        """Change a link's ``loss_db``, ``f0``, ``bell``, ``up``, or any value that a node reports.

        It also takes ``counts``, ``attempts`` with ``heralds``, and ``alpha``, and believes them at once.
        """
        self._router.network.link(link)
        self._replace(taken_at_its_word(self._links[link], values))

    def update_node(self, node: str, **values: Any) -> None:
        """Change an error or a lifetime, such as ``p2`` or ``t1_s``, for every link end at a node."""
        self._router.network.check_node(node)
        links = [self._links[link.name] for link in self._router.network.neighbours[node].values()]
        changed = (links[0].node(node) or Node(name=node)).updated(values)
        for link in links:
            self._replace(link.with_node(changed))

    def _replace(self, link: Link) -> None:
        self._links[link.name] = link
        self._shared = None
        for name, planner in self._planners.items():
            if (
                planner.chooses_routes
                or link.name in planner.links
                or self._requests.get(name) != planner.request
            ):
                self._alone.pop(name, None)

    def route(self, plan: Plan) -> Route:
        """The nodes of a path's plan, and the present values of the links between them."""
        return self._router.network.route(plan.nodes).with_values(self._links)

    def _plan_together(self) -> dict[str, AnyPlan]:
        if self._shared is None:
            planners = {name: self._planner(request) for name, request in self._requests.items()}

            def plan(name: str, stay_on: Nodes, gain: float) -> AnyPlan:
                if planners[name].sees_load or name not in self._alone:
                    self._alone[name] = planners[name].plan(self._links, None, stay_on, gain)
                return self._alone[name]

            plans = plan_together(planners, self._links, plan)
            self._timetable = self._arranged(self._requests, plans)
            self._shared = {name: self._timetable.applied(plans[name]) for name in planners}
        return self._shared

    def _arranged(self, requests: Mapping[str, AnyRequest], plans: Mapping[str, AnyPlan]) -> Timetable:
        timetable = Timetable()
        for name, request in requests.items():
            timetable.put(plans[name], self._links, request.weight, request.min_rate_hz)
        timetable.arrange(requests)
        return timetable

    def _planner(self, request: AnyRequest) -> AnyPlanner:
        planner = self._planners.get(request.name)
        if planner is None or planner.request != request:
            request.check_against(self._router.network)
            planner = self._planners[request.name] = planner_for(
                request, self._router, self._options, planner
            )
        planner.forget_routes()
        return planner
