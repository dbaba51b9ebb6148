"""The daemon's side of an agent's session: joining, heartbeats and leaving."""

import time
from collections.abc import Callable, Mapping

import structlog
from msgspec import structs

from apcd.core.engine.machine import Engine
from apcd.daemon.publishing.dispatcher import Dispatcher
from apcd.daemon.state.abilities import KnownAbilities
from apcd.daemon.state.saver import Saver
from apcd.daemon.state.store import StoredAbilities, StoredAgent
from apcd.daemon.switching.registry import AgentRegistry, Session
from apcd.daemon.switching.versions import VersionedPlan
from apcd.errors import InputError
from apcd.protocol.errors import RefusedError
from apcd.protocol.sockets.tcp import is_local
from apcd.protocol.wire.replies import AgentState, AgentStatus, Lease, NodeSnapshot, Peer, Peers
from apcd.protocol.wire.requests import Ack, FindPeers, Join, Leave
from apcd.settings import DaemonSettings

_log = structlog.get_logger()

_MOST_LOST = 0.1
"""Of a path's time. An agent that loses more falls plainly short of the prediction."""


def stored_registry(stored: Mapping[str, tuple[StoredAgent, ...]], saver: Saver) -> AgentRegistry:
    """The agents of the last run, which may be at work still. Changes are saved."""

    def save(node: str, sessions: tuple[Session, ...]) -> None:
        agents = tuple(StoredAgent(one.token, one.superseded, one.can_run) for one in sessions)
        saver.put("agents", node, agents or None)

    registry, now = AgentRegistry(save), time.monotonic()
    expires = now + saver.progress.lifetime_s
    for node, agents in stored.items():
        for one in agents:
            registry.restore(Session(node, one.session, one.superseded, now, expires, can_run=one.can_run))
    return registry


class Agents:
    def __init__(
        self,
        engine: Engine,
        abilities: KnownAbilities,
        dispatcher: Dispatcher,
        saver: Saver,
        settings: DaemonSettings,
    ) -> None:
        self._engine, self._abilities, self._dispatcher = engine, abilities, dispatcher
        self._switcher = dispatcher.switcher
        self._registry = dispatcher.switcher.registry
        self._saver = saver
        self.is_planning = False
        self._silent: set[Session] = set()
        self._old_lifetimes_end = time.monotonic()
        self.configure(settings)
        self.held_until = self._old_lifetimes_end if saver.progress.recovering else 0.0
        """State was lost, and until then nobody may work."""

    def configure(self, settings: DaemonSettings) -> None:
        self._settings = settings
        self._switcher.ack_timeout_s = settings.ack_timeout_s
        self._dispatcher.review()
        longest_s = max(self._saver.progress.lifetime_s, settings.lifetime_s)
        self._old_lifetimes_end = time.monotonic() + longest_s
        self._saver.advance(lifetime_s=longest_s)

    async def join(self, request: Join) -> NodeSnapshot:
        node = request.node
        session = self._registry.join(node, request.session, request.resume, request.can_run)
        session.wants_program = request.program
        # A node runtime describes its device only once that is open, and a plain agent never does.
        known = self._abilities.by_node.get(node) if request.program else None
        self._abilities.set(node, StoredAbilities(session.can_run, known.device if known else None))
        self._renew(session)
        self._switcher.joined(time.monotonic())
        await self._saver.saved()
        lease = self._renew(self._registry.current(node, request.session))
        _log.info("agent joined", node=node)
        self._dispatcher.retry(node)
        instructions, switches = self._switcher.view(node)
        return NodeSnapshot(
            **structs.asdict(lease),
            instructions=tuple(map(self._dispatcher.as_wanted, instructions)),
            switches=tuple(map(self._dispatcher.as_wanted, switches)),
            hold_s=max(0.0, self.held_until - time.monotonic()),
        )

    def acknowledge(self, request: Ack) -> Lease:
        if request.epoch != self._switcher.epoch:
            raise RefusedError("the daemon has restarted: join again", "rejoin")
        session = self._registry.current(request.node, request.session)
        session.margin_s = request.margin_s
        for answer in request.answers:
            self._switcher.answer(session, answer, time.monotonic())
        return self._renew(session)

    def find_peers(self, request: FindPeers) -> Peers:
        """A node whose key is revoked falls silent, and so its peers stop admitting it too."""
        now = time.monotonic()
        for one in self._registry.of(request.node):
            if one.token == request.session:  # If it is superseded, it is still closing its device.
                one.expires = max(one.expires, now + self._settings.lifetime_s)
        session = self._registry.current(request.node, request.session)
        if request.fault and not (session.peering and session.peering.fault):
            _log.error("node stopped", node=request.node, fault=request.fault)
        session.peering = request
        if request.abilities:
            self._abilities.set(request.node, StoredAbilities(session.can_run, request.abilities))
        links = self._engine.setup.router.network.neighbours.get(request.node, {}).values()
        self._engine.loop.give_way((one for one in links if one.name in (request.calibrating or ())), now)
        # A probe is work too, and the planner that chooses it may still be compiling.
        may_measure = request.abilities and now >= self.held_until and self.is_planning
        measuring = self._engine.measuring(request.node, now) if may_measure else None
        measuring = measuring and structs.replace(measuring, noise=self._dispatcher.noise_at(request.node))
        live = (one.peering for one in self._registry if self._state(one, now) == "live")
        peers = {one.node: Peer(address=one.address, key=one.key) for one in live if one}
        return Peers(peers=peers, measuring=measuring)

    def leave(self, request: Leave) -> None:
        if self._drop(request.node, lambda session: session.token == request.session):
            _log.info("agent left", node=request.node)
            self._go_on_without(request.node)

    def forget(self, node: str) -> None:
        was_registered = self._registry.drop(node, lambda _: True)
        if not (self._abilities.forget(node) or was_registered):
            raise InputError(f"node {node!r} has no registered agent")
        _log.warning("agent forgotten", node=node)
        self._go_on_without(node)

    def tick(self, now: float) -> None:
        grace_s = self._settings.ack_timeout_s  # For an agent that is slow to stop.
        for node in {session.node for session in self._registry if session.superseded}:
            if self._drop(node, lambda one: one.superseded and now >= one.expires + grace_s):
                self._dispatcher.retry(node)
        self._switcher.tick(now)
        silent = {one for one in self._registry if not one.superseded and self._is_overdue(one, now)}
        for session in silent - self._silent:
            if ("node", session.node) not in self._engine.telemetry.paused:
                _log.warning("agent is silent", node=session.node)
        self._silent = silent
        progress, lifetime_s = self._saver.progress, self._settings.lifetime_s
        if now >= self._old_lifetimes_end and (progress.recovering or progress.lifetime_s != lifetime_s):
            self._saver.advance(recovering=False, lifetime_s=lifetime_s)

    def has_left(self, node: str) -> bool:
        """A node that never had an agent, or was forgotten, may follow the published plans by other means."""
        return node not in self._registry and node in self._abilities.by_node

    def absence(self, node: str, now: float) -> str | None:
        """Why the node cannot work on a job now."""
        if (why := self._outage(node, now)) or (
            (own := self._registry.newest(node).peering) and own.abilities
        ):
            return why
        return f"the agent of node {node!r} has not said that it can run jobs, as apcd's runtime does"

    def stoppage(self, versioned: VersionedPlan, now: float) -> str | None:
        """Why the nodes do not run a plan in force."""
        nodes = versioned.plan.nodes if versioned.plan else ()
        known = [node for node in nodes if node in self._abilities.by_node or node in self._registry]
        if why := next(filter(None, (self._outage(node, now) for node in known)), None):
            return why
        for node in known:
            session = self._registry.newest(node)
            if why := session.refusals.get(versioned.path) or self._switcher.inability(versioned, node):
                return f"node {node!r} cannot run it: {why}"
            for peer in session.peering.waiting_for if session.peering else ():
                if peer in nodes:
                    return f"node {node!r} is waiting for node {peer!r}"
        return None

    def _outage(self, node: str, now: float) -> str | None:
        if node not in self._registry:
            return f"node {node!r} is not running"
        session = self._registry.newest(node)
        if self._state(session, now) != "live":
            return f"node {node!r} is silent"
        if session.peering and session.peering.fault:
            return f"node {node!r} has stopped: {session.peering.fault}"
        if self._is_taking_over(node, now):
            return f"node {node!r} waits for an earlier agent to stop"
        return None

    def _is_taking_over(self, node: str, now: float) -> bool:
        return now < self.held_until or any(one.superseded for one in self._registry.of(node))

    def statuses(self, now: float) -> tuple[AgentStatus, ...]:
        unable: dict[str, dict[str, str]] = {}
        for path, versioned in self._switcher.in_force.items():
            for node in versioned.plan.nodes if versioned.plan else ():
                if node in self._registry and (reason := self._hindrance(versioned, node)):
                    unable.setdefault(node, {})[path] = reason
        return tuple(
            AgentStatus(
                node=one.node,
                state=self._state(one, now),
                age_s=now - one.heard,
                refusals=one.refusals | unable.get(one.node, {}),
                fault=one.peering.fault if one.peering else None,
                waiting_for=one.peering.waiting_for if one.peering else (),
                peers_refused=one.peering.refused if one.peering else 0,
            )
            for one in self._registry
        )

    def _hindrance(self, versioned: VersionedPlan, node: str) -> str | None:
        """What keeps a node from a plan that it has not refused."""
        plan, session = versioned.plan, self._registry.newest(node)
        if not (plan and versioned.working):
            return None
        if inability := self._switcher.inability(versioned, node):
            return inability
        if (
            plan.turns
            and session.margin_s * len(plan.turns.slots) > _MOST_LOST * plan.share * plan.turns.cycle_s
        ):
            return f"its round trip of {session.margin_s:.2g} s to the daemon costs much or all of each turn"
        if (own := session.peering) and own.waiting_for and is_local(own.address):
            others = (one.peering for other in plan.nodes for one in self._registry.of(other))
            if far := next((one for one in others if one and not is_local(one.address)), None):
                return (
                    f"it listens on {own.address}, which only its own host can reach, and node {far.node!r} "
                    f"on {far.address}: give it --listen with an address of the network"
                )
        return None

    def _state(self, session: Session, now: float) -> AgentState:
        if session.superseded:
            return "superseded"
        return "live" if session.has_spoken and not self._is_overdue(session, now) else "silent"

    def _is_overdue(self, session: Session, now: float) -> bool:
        return now - session.heard > self._settings.heartbeat_s + self._settings.ack_timeout_s

    def _drop(self, node: str, is_gone: Callable[[Session], bool]) -> bool:
        could_run, dropped = self._registry.can_run(node), self._registry.drop(node, is_gone)
        if self._registry.can_run(node) - could_run:
            self._switcher.sequences[node] += 1  # The gap sends the agent for what was kept from it.
        return dropped

    def _go_on_without(self, node: str) -> None:
        self._switcher.tick(time.monotonic())
        self._dispatcher.retry(node)

    def _renew(self, session: Session) -> Lease:
        now, settings = time.monotonic(), self._settings
        session.heard, session.expires = now, max(session.expires, now + settings.lifetime_s)
        session.has_spoken = True
        if session in self._silent:
            self._silent.remove(session)
            _log.info("agent is back", node=session.node)
            self._dispatcher.retry(session.node)
        return Lease(
            epoch=self._switcher.epoch,
            sequence=self._switcher.sequences[session.node],
            lifetime_s=settings.lifetime_s,
            heartbeat_s=settings.heartbeat_s,
            clock_s=now,
            taking_over=self._is_taking_over(session.node, now),
        )
