"""Both halves of the switch protocol, with every interleaving, loss and crash under the test's control."""

import random
from collections import deque

import pytest

from apcd.daemon.switching.registry import AgentRegistry, Session
from apcd.daemon.switching.shares import ready_proposals
from apcd.daemon.switching.switch import Switcher
from apcd.daemon.switching.versions import Proposal
from apcd.protocol.clients.agent_state import NodeState, Stop
from apcd.protocol.errors import RefusedError
from apcd.protocol.wire.replies import NodeSnapshot
from apcd.protocol.wire.requests import Answer
from tests.plans import plan_on

FOR_EVER_S = 1e9  # So that safety cannot lean on a lifetime.


def proposal(nodes, **options):
    plan = plan_on(nodes, **options)
    return Proposal(plan.path, plan, plan.feasible, "test")


class Node:
    def __init__(self, name, token, check):
        self.name, self.token = name, token
        self.state = NodeState(check)
        self.inbox = deque()
        self.in_step = False
        self.running = {}
        self.order = None
        """Yielded, but not yet carried out."""
        self.ack = None
        """Sent, but not yet received."""
        self.orders = []


class World:
    def __init__(self, names):
        self.now, self.epochs, self.tokens, self.stops = 0.0, 0, 0, 0
        self.stored, self.registered, self.last_version = {}, {}, 0
        self.published, self.refusals = [], []
        self.refusing = set()
        self.nodes = {}
        self.restart_daemon()
        for name in names:
            self.restart_agent(name)

    def restart_daemon(self):
        self.epochs += 1
        self.unsaved, self.unannounced = deque(), deque()
        registry = AgentRegistry(
            lambda node, all: self.registered.update({node: [(s.token, s.superseded) for s in all]})
        )
        for node, sessions in self.registered.items():
            for token, superseded in sessions:
                registry.restore(Session(node, token, superseded))
        self.switcher = Switcher(
            self, registry, epoch=str(self.epochs), last_version=self.last_version, ack_timeout_s=2
        )
        self.switcher.in_force.update(
            {path: versioned for path, versioned in self.stored.items() if versioned.plan}
        )

    def restart_agent(self, name):
        self.tokens += 1
        self.nodes[name] = Node(name, str(self.tokens), lambda _: "no" if name in self.refusing else None)

    def save(self, versioned):
        self.unsaved.append(versioned)

    def announce(self, versioned):
        self.published.append(versioned)

    def send(self, message):
        if message.node in self.nodes:
            self.nodes[message.node].inbox.append(message)

    def refused(self, versioned, reasons, superseded):
        self.refusals.append(reasons)

    def write(self):
        if self.unsaved:
            versioned = self.unsaved.popleft()
            self.stored[versioned.path], self.last_version = versioned, self.switcher.last_version
            self.unannounced.append(versioned)

    def finish_write(self):
        if self.unannounced:
            self.switcher.saved(self.unannounced.popleft(), self.now)

    def drop_dead_sessions(self):
        for name in self.nodes:
            self.switcher.registry.drop(name, lambda session: session.superseded)

    def pass_time(self):
        self.now += 1.0
        self.switcher.tick(self.now)

    def hear(self, node):
        if node.inbox and node.in_step:
            node.in_step = node.state.take(node.inbox.popleft())

    def talk(self, node):
        if not node.in_step:
            self.switcher.registry.join(node.name, node.token, node.state.epoch is not None)
            parts, switches = self.switcher.view(node.name)
            lease = {
                "lifetime_s": FOR_EVER_S,
                "heartbeat_s": 1.0,
                "clock_s": 0.0,
                "sequence": self.switcher.sequences[node.name],
            }
            node.state.restore(
                NodeSnapshot(epoch=self.switcher.epoch, instructions=parts, switches=switches, **lease), 0, 0
            )
            node.in_step, node.ack = True, None
        elif node.ack is None:
            node.ack = (node.state.epoch, node.state.take_answers())
        else:
            (epoch, answers), node.ack = node.ack, None
            for answer in answers if epoch == self.switcher.epoch else ():
                self.switcher.answer(self.switcher.registry.current(node.name, node.token), answer, self.now)
            missing = node.state.sequence + len(node.inbox) < self.switcher.sequences[node.name]
            node.in_step = epoch == self.switcher.epoch and not missing

    def work(self, node):
        if isinstance(node.order, Stop):
            del node.running[node.order.path]
            self.stops += 1
        elif node.order:
            node.running[node.order.path] = node.order
        node.order = node.state.next_order(self.now)
        node.orders += [node.order] if node.order else []

    def settle(self, silent=()):
        for _ in range(60):
            for node in self.nodes.values():
                for act in () if node.name in silent else (self.hear, self.talk, self.work):
                    act(node)
            self.write()
            self.finish_write()

    def propose(self, nodes, **options):
        self.switcher.propose(proposal(nodes, **options), self.now)

    def versions(self, path="p"):
        return {name: node.running[path].version for name, node in self.nodes.items() if path in node.running}

    def check_that_partners_agree(self):
        for node in self.nodes.values():
            for path, mine in node.running.items():
                for partner in mine.partners:
                    theirs = self.nodes[partner].running.get(path)
                    if theirs and node.name in theirs.partners:
                        assert (theirs.version, path) == (mine.version, path)


@pytest.mark.parametrize("seed", range(25))
def test_no_pair_is_worked_on_under_two_versions_and_all_end_on_the_daemons(seed):
    rng, world = random.Random(seed), World("abcd")

    def propose():
        path = rng.choice("pq")
        if rng.random() < 0.05:
            world.switcher.propose(Proposal(path, None, False, "removed"), world.now)
        else:
            route = rng.choice(["abc", "abc", "adc", "abdc", "ac"])
            world.propose(
                route,
                path=path,
                rounds=rng.randrange(3),
                feasible=rng.random() < 0.9,
                share=rng.choice([0.5, 1]),
            )

    weights = {
        world.hear: 300, world.talk: 300, world.work: 300,
        lambda node: node.inbox and node.inbox.popleft(): 5,
        lambda node: setattr(node, "in_step", False): 3,
        lambda node: world.restart_agent(node.name): 1,
        lambda node: world.refusing.add(node.name): 1,
        lambda _: world.refusing.clear(): 5,
        lambda _: world.restart_daemon(): 2,
        lambda _: world.write(): 30,
        lambda _: world.finish_write(): 30,
        lambda _: world.drop_dead_sessions(): 20,
        lambda _: world.pass_time(): 4,
        lambda _: propose(): 15,
    }  # fmt: skip
    stalled = set()
    for act in rng.choices(list(weights), list(weights.values()), k=15_000):
        if rng.random() < 0.005:  # One part of a node lags far behind the rest.
            stalled = {(rng.choice([world.hear, world.talk, world.work]), rng.choice("abcd"))}
        if (act, name := rng.choice("abcd")) not in stalled:
            act(world.nodes[name])
        world.check_that_partners_agree()
    versions = [versioned.version for versioned in world.published if versioned.path == "p"]
    assert versions == sorted(set(versions))
    assert world.stops > 0

    world.refusing.clear()
    for _ in range(3):
        world.settle()
        world.drop_dead_sessions()
        world.pass_time()
    world.propose("abc", rounds=5)
    world.settle()
    assert world.switcher.in_force["p"].plan == plan_on("abc", rounds=5)
    assert world.versions() == dict.fromkeys("abc", world.switcher.in_force["p"].version)


@pytest.fixture
def world():
    world = World("abcd")
    world.settle()
    world.propose("abc")
    world.settle()
    assert world.versions() == dict.fromkeys("abc", 1)
    return world


def test_a_refusal_interrupts_nobody(world):
    world.refusing.add("b")
    world.propose("abc", rounds=1)
    world.settle()
    assert world.refusals == [{"b": "no"}]
    assert [len(world.nodes[name].orders) for name in "abc"] == [1, 1, 1]


def test_a_silent_node_keeps_the_plan_but_not_from_moving_away(world):
    world.propose("abc", rounds=1)
    for _ in range(2):
        world.settle(silent="b")
        world.pass_time()
    assert world.refusals == [{"b": "it did not answer within 2 s"}]
    assert world.versions() == dict.fromkeys("abc", 1)
    world.propose("adc")
    world.settle(silent="b")
    assert world.versions() == {"a": 3, "b": 1, "c": 3, "d": 3}


def test_a_late_answer_does_not_count_for_a_newer_switch(world):
    world.propose("abc", rounds=1)
    world.settle(silent="b")
    for _ in range(2):
        world.pass_time()
    world.propose("abc", rounds=2)
    world.settle(silent="b")
    (session,) = world.switcher.registry.of("b")
    for verdict in ("accept", "halted"):
        world.switcher.answer(session, Answer(path="p", version=2, verdict=verdict), world.now)
        world.settle(silent="b")
    assert world.versions() == dict.fromkeys("abc", 1)


def test_a_stop_that_is_still_being_carried_out_is_not_reported_as_done(world):
    slow = world.nodes["b"]
    world.propose("abc", rounds=1)
    while not isinstance(slow.order, Stop):
        for node in world.nodes.values():
            for act in (world.hear, world.talk, world.work):
                act(node)
    slow.in_step = False
    for _ in range(5):
        world.talk(slow)
        world.settle(silent="b")
    assert world.versions() == {"b": 1}


def test_a_new_prediction_or_share_stops_nobody(world):
    world.propose("abc", fidelity=0.91)
    world.settle()
    world.propose("abc", fidelity=0.91, share=0.5)
    world.settle()
    assert [(one.version, one.steps_version) for one in world.published] == [(1, 1), (2, 1), (3, 1)]
    assert [(order.version, order.share) for order in world.nodes["b"].orders] == [(1, 1.0), (1, 0.5)]


def test_a_storm_of_proposals_does_not_starve_the_path(world):
    for rounds in range(1, 40):
        world.propose("abc", rounds=rounds)
        for node in world.nodes.values():
            for act in (world.hear, world.talk, world.work):
                act(node)
        world.write()
        world.finish_write()
    assert len(world.published) > 3


def test_link_time_is_taken_only_after_it_was_given_up(world):
    waiting = {"p": proposal("adc"), "q": proposal("ab", path="q"), "r": proposal("bd", path="r")}
    for ready in ready_proposals(waiting, world.switcher):
        world.switcher.propose(ready, world.now)
    assert list(waiting) == ["q"]
    world.settle()
    assert [ready.path for ready in ready_proposals(waiting, world.switcher)] == ["q"]


def test_an_agent_stops_when_its_lifetime_ends(world):
    assert world.nodes["a"].state.next_order(FOR_EVER_S) == Stop("p", 1, "the controller is gone")


def test_a_displaced_agent_cannot_come_back(world):
    old = world.nodes["a"]
    world.restart_agent("a")
    world.settle()
    world.drop_dead_sessions()
    with pytest.raises(RefusedError, match="taken over"):
        world.switcher.registry.join("a", old.token, resume=True)
