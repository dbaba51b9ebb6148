"""Nodes that refuse at random, while links and requests change."""

import random

import pytest

from apcd.core.engine.policy import ReplanPolicy
from apcd.core.models.registry import path_model
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.protocol.plans.comparison import same_steps
from tests.core.engine.driver import Driver
from tests.networks import links, path, routed

NAMES = ("ab", "bc", "ad", "dc")
REQUESTS = (path("abc", name="ac"), path("adc", name="ac"), path("abc", 0.95, name="ac"), routed("ac"))


class Nodes:
    """They take a plan as the daemon's switchboard would have them."""

    def __init__(self, driver):
        self.driver, self.plan = driver, driver.plan
        self.refusing, self.refusals = False, 0

    def run(self, seconds):
        engine = self.driver.engine
        for _ in range(round(seconds * 10)):
            for decision in self.driver.wait(0.1):
                plan, goes_on = decision.plan, self.plan.feasible and same_steps(decision.plan, self.plan)
                if plan.feasible and not goes_on and self.refusing:
                    self.refusals += 1
                    engine.refuse("ac", self.plan, self.driver.now)
                    self.plan = next((one.plan for one in engine.take_decisions(self.driver.now)), self.plan)
                    break
                self.plan = plan


@pytest.mark.parametrize("seed", range(10))
def test_the_plan_in_force_is_true_and_offers_are_few(seed):
    draw, driver = random.Random(seed), Driver(links(*NAMES), REQUESTS[:1], retry_s=5)
    engine, nodes = driver.engine, Nodes(driver)
    for _ in range(25):
        nodes.refusing, nodes.refusals = draw.random() < 0.8, 0
        if (dice := draw.random()) < 0.7:
            sample = {"f0": draw.choice([0.6, 0.9, 0.97, 0.99]), "up": draw.random() < 0.8}
            engine.observe(draw.choice(list(engine.links)), sample, driver.now)
        elif dice < 0.9 and len(engine.links) == len(NAMES):
            engine.set_request(draw.choice(REQUESTS))
        else:
            network = Network(links(*draw.sample(NAMES, draw.choice([3, 4]))))
            engine.reconfigure(network, [routed("ac")], PlannerOptions(), ReplanPolicy(retry_s=5), driver.now)
        nodes.run(3)
        assert nodes.refusals <= 3
        if nodes.plan.feasible:
            route = Network(engine.links.values()).route(nodes.plan.nodes)
            actual = path_model(route, nodes.plan.steps, PlannerOptions()).predict(route.links, 0.0)
            assert actual.rate_hz > 0
            assert actual.fidelity == pytest.approx(nodes.plan.predicted.fidelity, abs=0.0005)
    nodes.refusing = False
    nodes.run(6)
    assert nodes.plan.feasible == driver.from_scratch()["ac"].feasible
