"""An agent is sent only what it has said that it can run."""

import pytest
from msgspec import structs

from apcd.daemon.switching.registry import AgentRegistry
from apcd.daemon.switching.switch import Switcher
from apcd.daemon.switching.versions import Proposal
from apcd.protocol import Agent
from apcd.protocol.operations import FEATURES, features
from apcd.protocol.plans.steps import Generate, Purify, Swap
from apcd.protocol.wire.requests import Answer
from tests.plans import plan_on

RAW = (Generate("a-b"), Generate("b-c"), Swap(node="b", left=0, right=1))
ALPHA = (Generate("a-b", alpha=0.1), *RAW[1:])
EPL = (*ALPHA[:2], Purify(protocol="epl", keep=0, sacrifice=0), Swap(node="b", left=2, right=1))
DOUBLE = (*RAW[:2], Purify(protocol="double", keep=0, sacrifice=0, check=0), EPL[-1])
STREAM = (Generate("a-b", modes=2, qubits=(2, 2)), Generate("b-c", qubits=(1, 1)), RAW[2])
ORDERED = (*RAW, Generate("c-d"), Swap(node="c", left=2, right=3, order="right_first"))


class Daemon:
    def __init__(self):
        self.sent, self.refusals = [], []
        registry = AgentRegistry(lambda *_: None)
        self.switcher = Switcher(self, registry, epoch="e", last_version=0, ack_timeout_s=2)

    def save(self, versioned):
        self.switcher.saved(versioned, 0)

    def announce(self, versioned):
        pass

    def send(self, message):
        self.sent.append(message)

    def refused(self, versioned, reasons, superseded):
        self.refusals.append(reasons)

    def propose(self, steps, path="p", share=1.0):
        plan = plan_on("abcd" if steps is ORDERED else "abc", path=path, share=share)
        self.switcher.propose(Proposal(path, structs.replace(plan, steps=steps), True, "test"), 0)

    def join(self, node, *can_run, token="t"):
        self.session = self.switcher.registry.join(node, token, False, can_run)
        self.switcher.joined(0)
        return self.switcher.view(node)

    def features_sent(self, node):
        parts = (getattr(one, "instruction", one) for one in self.sent if one.node == node)
        return {feature for part in parts if part for feature in features(part.operations)}


@pytest.mark.parametrize(
    ("steps", "node", "can_run", "lacking"),
    [
        (ALPHA, "a", (), "alpha"),
        (EPL, "b", (), "alpha or epl"),
        (STREAM, "c", ("alpha", "epl", "order"), "stream"),
        (STREAM, "a", ("stream",), "modes"),
        (EPL, "b", ("alpha", "of a later release"), "epl"),
        (ORDERED, "d", ("alpha", "epl"), "order"),
        (ORDERED, "b", (), "order"),  # Its own swap has none, but must not start before its turn.
        (DOUBLE, "a", ("alpha", "epl", "order", "modes", "stream"), "double"),
        (DOUBLE, "c", (), "double"),  # It has no part in the round, but could not read the program.
    ],
)
def test_the_daemon_refuses_for_an_agent_and_asks_nobody(steps, node, can_run, lacking):
    daemon = Daemon()
    daemon.join(node, *can_run)
    daemon.propose(steps)
    assert daemon.refusals == [{node: f"its agent has not said that it can run {lacking}"}]
    assert [one.phase for one in daemon.sent] == ["cancel"]


@pytest.mark.parametrize(("steps", "node", "can_run"), [(EPL, "c", ()), (EPL, "a", FEATURES), (RAW, "b", ())])
def test_an_agent_that_can_run_its_own_part_is_asked(steps, node, can_run):
    daemon = Daemon()
    daemon.join(node, *can_run)
    daemon.propose(steps)
    assert (daemon.refusals, [one.phase for one in daemon.sent]) == ([], ["offer"])


def test_a_plan_in_force_reaches_it_with_no_work_and_its_other_paths_whole():
    daemon = Daemon()
    daemon.propose(EPL, "new")
    daemon.propose(RAW, "plain")
    (new, plain), _ = daemon.join("a")
    assert (new.operations, bool(plain.operations)) == ((), True)
    assert "alpha or epl" in new.reason
    daemon.propose(EPL, "new", share=0.5)
    assert daemon.features_sent("a") == set()


@pytest.mark.parametrize("halting", [False, True])
def test_joining_in_the_middle_of_a_switch_refuses_it(halting):
    daemon = Daemon()
    daemon.join("a", *FEATURES)
    daemon.propose(EPL)
    if halting:
        daemon.switcher.answer(daemon.session, Answer(path="p", version=1, verdict="accept"), 0)
    assert daemon.join("b") == ((), ())
    assert [list(reasons) for reasons in daemon.refusals] == [["b"]]


def test_nothing_new_is_sent_while_a_displaced_agent_may_still_listen():
    daemon = Daemon()
    daemon.propose(EPL)
    daemon.join("a", token="old")
    (part,), _ = daemon.join("a", *FEATURES)
    assert part.operations == ()
    daemon.switcher.registry.drop("a", lambda session: session.superseded)
    assert set(features(daemon.switcher.view("a")[0][0].operations)) == {"alpha", "epl"}


def test_a_misspelt_feature_is_an_error():
    with pytest.raises(ValueError, match="alpha, epl, double, order, modes, stream, not 'orders'"):
        Agent("a", can_run=["orders"])
