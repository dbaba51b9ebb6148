"""The daemon's part in a rehearsal: it takes the nodes' reports, and gives them plans and probes."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

from msgspec import structs

from apcd.config import Config
from apcd.core.belief.evidence import Report
from apcd.core.engine.decision import Decision
from apcd.daemon.switching.programs import times_of
from apcd.daemon.switching.versions import Proposal, VersionedPlan
from apcd.errors import InputError
from apcd.protocol.errors import MalformedError
from apcd.protocol.operations import FEATURES
from apcd.protocol.plans.kinds import AnyPlan
from apcd.protocol.wire.framing import decode_delivered, decode_telemetry, encode, topic
from apcd.protocol.wire.messages import Delivered, Telemetry
from apcd.tools.rehearsal.result import Problem, dark_link
from apcd.tools.replay.virtual_daemon import VirtualDaemon
from apcd.tools.testbed.network import VirtualNetwork

_ASK_EVERY_S = 1.0  # As often as a real node asks what to measure.


class Control:
    """Searches, and messages between the daemon and the nodes, take no time."""

    def __init__(
        self, config: Config, testbed: VirtualNetwork, switched: Callable[[Decision], object]
    ) -> None:
        self._testbed, self._clock, self._switched = testbed, testbed.clock, switched
        self._daemon = VirtualDaemon(config, 0.0, refreshes=True)  # Its predictions are shown.
        self.engine = self._daemon.engine
        self.in_force: dict[str, VersionedPlan] = {}
        self.problems: list[Problem] = []
        self._lasting: dict[str, Problem] = {}
        self._refused: dict[str, str] = {}
        self._bad_reports: list[str] = []
        self._plans: dict[str, dict[int, AnyPlan]] = defaultdict(dict)
        self._version = 0
        self._inbox: list[Telemetry | Delivered] = []
        testbed.reported = self._receive
        for name in config.network.neighbours:
            self.engine.set_abilities(name, testbed.node(name).machine.abilities, frozenset(FEATURES))
        self._decide()
        self._clock.call_at(0.0, self._ask)

    def _receive(self, report: Telemetry | Delivered) -> None:
        if not self._inbox:
            self._clock.call_at(self._clock.now, self._work)  # A machine must not be called while it reports.
        self._inbox.append(report)

    def _ask(self) -> None:
        self._clock.call_at(self._clock.now + _ASK_EVERY_S, self._ask)
        self._work()
        for name, node in self._testbed.nodes.items():
            node.do(partial(node.machine.measure_as, self.engine.measuring(name, self._clock.now)))
        self._decide()

    def _work(self) -> None:
        for _, decisions in self._daemon.idle_until(self._clock.now):
            for decision in decisions:
                self._carry_out(decision)
        reports, self._inbox = self._inbox, []
        for report in reports:
            try:
                self._take(report)
            except (InputError, MalformedError) as error:
                self._bad_reports.append(f"a report was refused: {error}")
        self._decide()
        self._note_problems()

    def _take(self, sent: Telemetry | Delivered) -> None:
        if isinstance(sent, Delivered):
            delivered = decode_delivered([topic("delivered", sent.path), encode(sent)])
            plan = self._plans[delivered.path][delivered.steps_version]
            self.engine.take_report(delivered.path, Report.of(plan, delivered), self._clock.now)
        else:
            name = sent.link or sent.node
            telemetry = decode_telemetry([topic("telemetry", name), encode(sent)])
            self.engine.observe(name, telemetry.values, self._clock.now, of_node=bool(sent.node))

    def _decide(self) -> None:
        while decisions := self._daemon.settle(self._clock.now):
            for decision in decisions:
                self._carry_out(decision)

    def _carry_out(self, decision: Decision) -> None:
        name, plan, old = decision.name, decision.plan, self.in_force.get(decision.name)
        times = times_of(plan, self.engine.links) if plan.feasible else None
        self._version += 1
        new = Proposal(name, plan, plan.feasible, decision.why, times).versioned(self._version, old)
        parts = [structs.replace(part, program=new.program) for part in new.instructions.values()]
        if new.is_switch and new.program and (refusals := self._testbed.refusals(parts)):
            why = "; ".join(f"node {node}: {reason}" for node, reason in refusals.items())
            self._refused[name] = f"the plan of {name!r} was refused by {why}"
            self.engine.refuse(name, old.plan if old else None, self._clock.now, why)
            return
        self.in_force[name] = new
        if new.is_switch:
            self._plans[name][new.steps_version] = plan
            self._testbed.stop(name)
            self._switched(decision)
        if new.program and (new.is_switch or (old and new.terms != old.terms)):
            self._testbed.start(parts)

    def _note_problems(self) -> None:
        now, nodes = self._clock.now, self._testbed.nodes
        present = [
            *map(dark_link, sorted(self.engine.dark)),
            *(f"node {name!r} stopped: {why}" for name in nodes if (why := nodes[name].machine.fault)),
            *(why for name, why in self._refused.items() if self.engine.is_blocked(name)),
            *self._bad_reports,
            *self._testbed.lab.crowding.found.values(),
        ]
        self._testbed.lab.crowding.found.clear()
        self._bad_reports.clear()
        for what in self._lasting.keys() - present:
            self._lasting.pop(what).until_s = now
        for what in present:
            if what not in self._lasting:
                self._lasting[what] = Problem(time_s=now, what=what)
                self.problems.append(self._lasting[what])
