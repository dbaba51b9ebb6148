"""Admission and the queue, against times and fidelities that the Monte Carlo simulator draws."""

import itertools
import math
import random
import re
from collections import Counter
from functools import cache

import numpy as np
import pytest

from apcd.core.engine.measuring.probes import Slots
from apcd.core.jobs.admission import Reserve
from apcd.core.jobs.menu import search_menu
from apcd.core.jobs.queue import MAX_QUEUE, JobQueue
from apcd.core.network.node import Node
from apcd.core.network.options import PlannerOptions
from apcd.core.network.topology import Network
from apcd.core.physics.hardware import hardware_table
from apcd.core.physics.lines import encode
from apcd.core.routing.router import Router
from apcd.protocol.errors import RefusedError
from apcd.protocol.wire.jobs import MAX_JOBS, JobNews, JobRequest
from apcd.tools.simulator.monte_carlo import fill
from tests.networks import links

# A few raw pairs a second, and a memory that lasts for some tens of them. Node d works on one link at a time.
NETWORK = Network(
    links("ab", "bc", "cd", "de", attempt_s=1e-3, loss_db=22, t2_s=5.0), [Node(name="d", interfaces=1)]
)


@cache
def options(ends):
    return search_menu(Router(NETWORK), PlannerOptions(), NETWORK.links, Slots(NETWORK).whole, *ends).options


@cache
def simulated(nodes, steps):
    """The states and times of many pairs."""
    route, states, seconds = NETWORK.route(nodes), np.empty((4000, 4)), np.empty(4000)
    table = hardware_table(route, PlannerOptions())
    list(fill(table, encode(route.tree(steps)), np.random.default_rng(1), states, seconds))
    return states, seconds


def drawn_s(job, rng):
    """The time until the job has its pairs, of which those under the floor are dropped."""
    (states, seconds), request = simulated(job.nodes, job.option.plan.steps), job.request
    now, held = 0.0, []
    while len(held) < request.pairs and now < 2 * request.within_s:
        row = rng.randrange(len(seconds))
        now += seconds[row]
        held.append((now, states[row, 0], states[row, 3]))
        held = [
            (at, good, flipped)
            for at, good, flipped in held
            if (good + flipped + (good - flipped) * math.exp(-0.4 * (now - at) * request.together)) / 2
            >= request.fidelity
        ]
    return now


class Desk:
    def __init__(self):
        self.ended, self.now, self.names = [], 0.0, map(str, itertools.count())
        self.queue = JobQueue(self.ended.append, 0.0)

    def ask(self, ends, accept=True, doubt=0.0, **request):
        request = JobRequest(partner=ends[1], **{"fidelity": 0.7} | request)
        job = self.queue.admit(next(self.names), ends[0], request, options(ends), doubt, self.now)
        if accept:
            self.say(ends[1], job, accepted=True)
        return job

    def refusal(self, ends, **request):
        with pytest.raises(RefusedError) as refused:
            self.ask(ends, **request)
        return refused.value.code, str(refused.value)

    def say(self, node, job, **news):
        self.queue.hear(node, JobNews(name=job.name, **news))

    def finish(self, job):
        for end in job.ends:
            self.say(end, job, pairs=tuple(map(str, range(job.request.pairs))))
        for end in job.ends:
            self.say(end, job, closed=True)

    def wait(self, seconds):
        self.now += seconds
        self.queue.advance(self.now)


@pytest.mark.parametrize(("gap_s", "slower"), [(6.0, 0.0), (0.1, 0.0), (0.5, 0.3)])
def test_admitted_jobs_finish_in_time_under_random_load(gap_s, slower):
    """``slower`` is the deviation of the logarithm of the true rates, which the queue is told."""
    desk, rng, left, refused, busy_s = Desk(), random.Random(4), {}, 0, 0.0
    next_at = 0.0
    while len(desk.ended) < 500:
        running = [job for job in desk.queue.live if job.phase == "running"]
        claims = [part for job in running for part in job.option.claim]
        assert len(claims) == len(set(claims))
        step_s = min([next_at - desk.now, *(left[job] for job in running), 0.5])
        desk.wait(step_s)
        busy_s += step_s * bool(running)
        for job in running:
            left[job] -= step_s
            if left[job] <= 0:
                desk.finish(job)
        if desk.now >= next_at - 1e-9:
            next_at += rng.expovariate(1 / gap_s)
            try:
                job = desk.ask(
                    rng.choice(["ab", "ac", "cb", "cd", "de", "ce"]),
                    doubt=slower,
                    pairs=rng.choice([1, 1, 2, 3, 10, 30]),
                    fidelity=rng.uniform(0.7, 0.96),
                    within_s=math.exp(rng.uniform(-0.5, 3)),
                    together=rng.random() < 0.3,
                )
                left[job] = drawn_s(job, rng) * rng.lognormvariate(0, slower)
            except RefusedError:
                refused += 1
    outcomes = Counter(job.outcome for job in desk.ended)
    assert outcomes["done"] >= 0.95 * len(desk.ended)
    assert refused
    assert gap_s > 0.1 or busy_s > 0.9 * desk.now


@pytest.mark.parametrize(
    ("ends", "pairs", "fidelity", "together"),
    [("ab", 1, 0.9, False), ("ac", 1, 0.9, False), ("ac", 20, 0.91, False), ("ce", 5, 0.85, False),
     ("ab", 3, 0.8, True), ("ac", 2, 0.8, True), ("ab", 200, 0.975, False)],
)  # fmt: skip
def test_the_time_that_a_refusal_names_is_enough_and_not_far_more(ends, pairs, fidelity, together):
    desk, rng, request = (
        Desk(),
        random.Random(1),
        {"pairs": pairs, "fidelity": fidelity, "together": together},
    )
    code, words = desk.refusal(ends, within_s=0.05, **request)
    needed_s = float(re.search(r"needs (\S+) s", words)[1])
    job = desk.ask(ends, within_s=needed_s, **request)
    times = [drawn_s(job, rng) for _ in range(400 if pairs < 100 else 20)]
    assert code == "no_time"
    assert 0.4 * needed_s < np.quantile(times, 0.95) < needed_s


def test_pairs_that_are_held_together_take_longer_where_storing_fails():
    def needed_s(success):
        network = Network(links("ab", attempt_s=1e-3, loss_db=22), [Node(name="a", store_success=success)])
        menu = search_menu(Router(network), PlannerOptions(), network.links, Slots(network).whole, "a", "b")
        raw = next(one for one in menu.options if len(one.plan.steps) == 1)
        return raw.rated(JobRequest(partner="b", pairs=4, fidelity=0.5, together=True), 0.0)[1].at_most_s(0.0)

    assert needed_s(0.5) == pytest.approx(2 * needed_s(1.0), rel=0.1)


def test_the_fidelity_and_the_pairs_that_a_refusal_names_can_be_had():
    desk = Desk()
    code, words = desk.refusal("ac", fidelity=0.9999)
    best = float(re.search(r"the best is (\S+)", words)[1])
    assert code == "unsupported"
    assert desk.refusal("ac", fidelity=best + 0.002)[0] == "unsupported"
    desk.finish(desk.ask("ac", fidelity=best, within_s=3600))
    most = int(re.search(r"(\d+) of the 500 pairs", desk.refusal("ab", pairs=500, within_s=5)[1])[1])
    assert desk.refusal("ab", pairs=most + 1, within_s=5)[0] == "no_time"
    desk.ask("ab", pairs=most, within_s=5)
    assert desk.refusal("ab", pairs=most, within_s=5)[0] == "no_resources"
    assert desk.refusal("cd", pairs=5, together=True, fidelity=0.3) == (
        "unsupported", "the two ends cannot hold 5 pairs at once; 4 of the 5 pairs could be had",
    )  # fmt: skip


def test_jobs_run_at_once_unless_they_share_a_link_or_a_whole_node():
    desk = Desk()
    jobs = [desk.ask(ends) for ends in ("ab", "bc", "cd", "de", "ba")]
    assert [job.phase for job in jobs] == ["running", "running", "running", "waiting", "waiting"]
    urgent = desk.ask("ac", priority=1)
    assert [job.phase for job in (urgent, *jobs[:3])] == ["running", "waiting", "waiting", "running"]
    desk.finish(urgent)
    assert [job.phase for job in jobs[:2]] == ["running", "running"]


def test_an_offer_holds_nothing_up_but_keeps_its_place():
    desk = Desk()
    first, ignored, later = (
        desk.ask("ab", accept=False),
        desk.ask("ab", accept=False, within_s=5),
        desk.ask("ab"),
    )
    desk.say("a", first, accepted=True)
    assert (first.phase, later.phase) == ("offered", "running")
    desk.say("b", first, accepted=True)
    assert (first.phase, later.phase) == ("running", "waiting")
    desk.wait(4.9)
    assert ignored.outcome == "rejected"


def test_a_job_is_done_only_with_enough_pairs_that_both_ends_have():
    desk = Desk()
    job = desk.ask("ac", pairs=2)
    desk.say("a", job, pairs=("1", "2"), outcome="done")
    desk.say("b", job, pairs=("1", "2"))
    desk.say("c", job, pairs=("1", "3"))
    desk.wait(1)
    assert (job.outcome, job.wanted) == (None, 3)
    desk.say("a", job, pairs=("1", "2", "4"))
    desk.say("c", job, pairs=("1", "3", "4"))
    assert [(order.outcome, order.shared) for order in desk.queue.orders("c")] == [("done", ("1", "4"))]
    assert not desk.queue.orders("b")


def test_every_job_ends_and_is_forgotten():
    desk = Desk()
    for _ in range(MAX_JOBS):
        desk.ask("ac")
    assert desk.refusal("ab") == ("no_resources", "node 'a' has 16 jobs already, which is the limit")
    desk.wait(60)
    assert [job.outcome for job in desk.ended] == ["timeout"] * MAX_JOBS
    for _ in range(MAX_QUEUE):
        desk.say("a", desk.ask("ac"), outcome="cancelled")
    assert len(desk.queue.jobs) == MAX_QUEUE
    desk.wait(31)
    desk.queue.forget_old()
    assert not (desk.queue.jobs or desk.queue.orders("a") or desk.queue.orders("c"))


def test_jobs_take_only_the_time_that_a_least_rate_spares():
    desk, rng, taken_s = Desk(), random.Random(2), 0.0
    desk.queue.keep_rates([Reserve("p", frozenset(["ab"]), 0.2)])
    assert "min_rate_hz of path 'p'" in desk.refusal("ab", pairs=200, within_s=600)[1]
    desk.finish(desk.ask("bc", pairs=200, within_s=600))
    while desk.now < 1000:
        try:
            job = desk.ask("ab", pairs=10)
        except RefusedError:
            desk.wait(1)
        else:
            desk.wait(seconds := drawn_s(job, rng))
            desk.finish(job)
            taken_s += seconds
    assert 0.18 * desk.now < taken_s < 0.2 * (desk.now + 60)
    desk.wait(100)
    stalled = desk.ask("ab", within_s=600)
    desk.wait(20)
    assert stalled.outcome == "failed"
