"""What the three models of a path share: the hardware's table, the verdict and its reason."""

from abc import abstractmethod
from collections.abc import Sequence

from msgspec import structs

from apcd.core.models import reasons
from apcd.core.models.figures import Figures, meets, never_delivered, prediction
from apcd.core.models.honours import most_modes, streaming_obstacle
from apcd.core.models.model import Links, Model
from apcd.core.network.link import Link, node_tables, unable_to
from apcd.core.network.options import PlannerOptions
from apcd.core.network.resource import load_of, overload, peak_load
from apcd.core.network.topology import Route
from apcd.core.physics.hardware import HardwareTable, Table, copied, idealised
from apcd.protocol.plans.plan import Plan, Prediction
from apcd.protocol.plans.steps import Purify, Swap
from apcd.protocol.plans.tree import Tree

_NUDGE = 0.02
"""Small enough to be linear, and large enough to stand out from the grid's error."""


class PathModel(Model[Plan]):
    def __init__(self, route: Route, tree: Tree, options: PlannerOptions) -> None:
        self.route, self.tree, self.options = route, tree, options
        self._hardware = HardwareTable(options)
        self._lacking = node_shortfall(route, tree)

    @abstractmethod
    def figures(self, table: Table) -> Figures: ...

    def observed(self, links: Sequence[Link]) -> tuple[Figures, dict[int, float]]:
        """The figures, even if the plan cannot run, and by step the chance that a finished round passes."""
        figures, passes = self._with_passes(self.table(links))
        steps = zip(self.tree.steps, passes, strict=False)
        return figures, {
            index: chance for index, (step, chance) in enumerate(steps) if isinstance(step, Purify)
        }

    def _with_passes(self, table: Table) -> tuple[Figures, list[float]]:
        """With each step's chance of success, if the model can tell."""
        return self.figures(table), []

    def each_step(self, links: Sequence[Link]) -> list[Prediction]:
        """What every step delivers, if the model can tell."""
        return []

    def table(self, links: Sequence[Link]) -> Table:
        """These values as the steps find them. The next call overwrites it."""
        self._hardware.update(Route(self.route.nodes, tuple(links)))
        return self._hardware.table

    def predict(self, links: Sequence[Link], target: float) -> Prediction:
        """``links`` are the route's, in order."""
        table = self.table(links)
        predicted = prediction(table, self.figures(table), target)
        return (
            predicted
            if all(link.is_usable for link in links) and not self._lacking
            else never_delivered(predicted)
        )

    def fidelity_on(self, table: Table) -> float:
        return min(max(self.figures(table).state[0], 0.0), 1.0)

    def assess(self, plan: Plan, links: Links) -> Plan:
        """The figures are those of a plan that has its links to itself."""
        route, target, reason = self.route.with_values(links), plan.target_fidelity, None
        predicted = self.predict(route.links, target)
        if not meets(predicted, target, plan.objective):
            # The search that found an infeasible plan knows more about the limit than its steps tell.
            reason = plan.reason if predicted.makespan_s and plan.predicted.makespan_s else None
            reason = f"the plan {self._lacking}" if self._lacking else reason
            reason = reason or reasons.reason(
                route, self._hardware.table, predicted, target, self.options, self.fidelity_on
            )
            predicted = structs.replace(predicted, goodput_hz=0.0)
        return structs.replace(
            plan, feasible=reason is None, reason=reason, predicted=predicted, share=1.0, frontier=()
        )

    def delays(self, links: Sequence[Link]) -> tuple[float, float, float]:
        """In proportion, how the mean time follows that of attempts, of messages and of gates."""
        # Cut-offs are left out, as they would not scale along.
        steps = [
            step if step.cutoff_s is None else structs.replace(step, cutoff_s=None)
            for step in self.tree.steps
        ]
        uncut = type(self)(self.route, self.route.tree(steps), self.options)
        usual = idealised(uncut.table(links), memory=True)
        slower = attempts, light, gates = [copied(usual) for _ in range(3)]
        times = [attempts["attempt_s"], light["light_s"], light["light_from_start_s"]]
        for end in (gates["left"], gates["right"]):
            times += [end["store_s"], *(end["gates"][field] for field in ("round_s", "unturned_s", "swap_s"))]
        times += [light["left"]["delay_s"], light["right"]["delay_s"]]
        for column in times:
            column *= 1.0 + _NUDGE
        a, b, c = (max(uncut.figures(table).seconds - uncut.figures(usual).seconds, 0.0) for table in slower)
        return a, b, c


def route_obstacle(route: Route) -> str | None:
    """Why no plan at all can run on the route's nodes."""
    for name, link in zip(route.nodes[1:], route.links[1:], strict=False):
        if (node := link.node(name)) and not node.can_swap:
            return (
                f"node {name!r} cannot swap: it has memory_qubits = {node.memory_qubits}, and a swap needs 2"
            )
        if node and node.interfaces == 1 and (other := unable_to("order", route.links)):
            return f"node {name!r} has 1 interface, but the agent of node {other!r} cannot run order"
    if (crowd := overload(load_of(route.links))) and (other := unable_to("order", route.links)):
        return f"the agent of node {other!r} cannot run order, so a plan would attempt {crowd}"
    return None


def node_shortfall(route: Route, tree: Tree) -> str | None:
    """What a node lacks to run a plan, in words. None if every node can."""
    for link in route.links:
        if (modes := tree.modes[link.name]) > most_modes(link):
            return f"needs {modes} modes on link {link.name!r}, which can use {most_modes(link)}"
    for branch in tree.branches if any(link.lacks for link in route.links) else ():
        step, feature, links = branch.step, None, route.links
        if isinstance(step, Purify):
            # A node that does not know double selection cannot even read a program that has it.
            feature = step.circuit.feature
            links = links if feature == "double" else links[branch.start : branch.end]
        elif isinstance(step, Swap) and step.order != "together":
            feature = "order"  # It also tells the other nodes when they may start.
        if feature and (unable := unable_to(feature, links)):
            return f"needs {feature}, which the agent of node {unable!r} cannot run"
    if tree.streams and (obstacle := streaming_obstacle(route)):
        return f"cannot stream, since {obstacle}"
    if crowd := overload(peak_load(tree, route.links)):
        return f"attempts {crowd}"
    for name, node in node_tables(route.links).items():
        attempts, qubits = tree.node_needs[name]
        if node.interfaces and attempts > node.interfaces:
            return f"needs 2 interfaces at node {name!r} to make both sides together, which has 1"
        # An end that only receives the delivered pair may measure it at once.
        if node.memory_qubits is not None and qubits > max(node.memory_qubits, 1):
            return f"needs {qubits} memory qubits at node {name!r}, which has {node.memory_qubits}"
    return None
