"""An engine with a clock of its own."""

from apcd.controller import APCController
from apcd.core.engine.machine import Engine
from apcd.core.engine.policy import ReplanPolicy
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network


class Driver:
    def __init__(self, links, requests, *, start=True, streaming=False, model="operational", **policy):
        self.engine = Engine(
            Network(links),
            requests,
            PlannerOptions(streaming=streaming, model=model),
            ReplanPolicy(**policy),
        )
        self.now = 0.0
        self.first = self.engine.settle(self.now) if start else []

    def send(self, link, after_s=0.1, **values):
        """The decisions up to and including the answer to this sample."""
        decisions = self.wait(after_s)
        self.engine.observe(link, values, self.now)
        return decisions + self.engine.settle(self.now)

    def wait(self, seconds):
        end, decisions = self.now + seconds, []
        while (deadline := self.engine.next_deadline()) is not None and deadline <= end:
            self.now = max(self.now, deadline)
            decisions += self.engine.settle(self.now)
        self.now = end
        return decisions

    def searches(self, link, **values):
        """How many searches this sample causes."""
        before = self.engine.searches
        self.send(link, **values)
        return self.engine.searches - before

    @property
    def plan(self):
        (plan,) = self.engine.plans.values()
        return plan

    def from_scratch(self):
        controller = APCController(self.engine.links.values(), self.engine.requests.values())
        return {plan.path: plan for plan in controller.plan_all()}


def changes(decisions):
    return [decision for decision in decisions if decision.changed]


def stale_links(engine, now):
    return [link for link in engine.links if engine.loop.is_stale(link, now)]
