"""Jobs at a real daemon, with stand-ins that speak for the nodes."""

import asyncio
import contextlib
import itertools
import os
import urllib.request
from xml.etree.ElementTree import tostring

import pytest
import zmq
from msgspec import structs

from apcd.protocol.errors import RefusedError
from apcd.protocol.wire import requests
from apcd.protocol.wire.framing import decode, topic
from apcd.protocol.wire.jobs import JobNews, JobOrders, JobRequest
from apcd.protocol.wire.measuring import Abilities
from apcd.protocol.wire.replies import NodeSnapshot, Peers, Reply
from apcd.tools.view.mirror import Mirror
from apcd.tools.view.page import sections
from apcd.tools.view.query import Query
from tests.daemon_process import PATIENCE_S, TWO_LINKS, DaemonProcess, free_ports, wait_until
from tests.helpers import run_apcd

ON_DEMAND = TWO_LINKS + "on_demand = true\n"
NAMES = map(str, itertools.count())


class StandIn:
    def __init__(self, control, node):
        self.control, self.who = control, {"node": node, "session": next(NAMES)}
        self.call(requests.Join, NodeSnapshot, can_run=("order", "modes"))
        self.describe()

    def call(self, kind, reply, **fields):
        return self.control._call(kind(**self.who, **fields), reply)

    def describe(self, **more):
        fields = {"address": "tcp://127.0.0.1:1", "abilities": Abilities()} | more
        return self.call(requests.FindPeers, Peers, **fields)

    def ask(self, partner, name=None, **request):
        name, request = name or next(NAMES), JobRequest(partner=partner, **{"fidelity": 0.9} | request)
        orders = self.call(requests.AskJob, JobOrders, name=name, request=request)
        return next(job for job in orders.jobs if job.name == name)

    def refusal(self, partner, **request):
        with pytest.raises(RefusedError) as refused:
            self.ask(partner, **request)
        return f"{refused.value.code}: {refused.value}"

    def tell(self, job=None, waiting=(), **news):
        news = (JobNews(name=job.name, **news),) if job else ()
        return self.call(requests.TellJobs, JobOrders, news=news, waiting=waiting)

    def end_of(self, job):
        ended = wait_until(lambda: [one for one in self.tell().jobs if one.name == job.name and one.outcome])
        self.tell(job, closed=True)
        return f"{ended[0].outcome}: {ended[0].reason}"

    def leave(self):
        self.call(requests.Leave, Reply)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    settings = {"ack_timeout_s": 100, "lifetime_s": 300, "metrics": f"127.0.0.1:{free_ports(1)[0]}"}
    with DaemonProcess(tmp_path_factory.mktemp("jobs"), ON_DEMAND, **settings) as running:
        yield running
        assert not running.status().counters["internal_errors"]


@pytest.fixture
def nodes(daemon):
    with daemon.control() as control:
        yield [StandIn(control, node) for node in "abc"]
        for node in "abc":
            with contextlib.suppress(RefusedError):
                control.forget(node)


def test_a_job_is_offered_run_and_done_without_a_line_of_history(daemon, nodes):
    a, b, c = nodes
    history = a.control.history()
    with zmq.Context.instance().socket(zmq.SUB) as published:
        published.rcvtimeo = 1000 * PATIENCE_S
        published.subscribe(topic("jobs", "c"))
        published.connect(daemon.addresses["plans"])
        job = a.ask("c", pairs=2, purpose="[b]key")
        (offer,) = decode(published.recv_multipart()[1], JobOrders).jobs
    assert (offer.name, offer.phase, offer.program.nodes) == (job.name, "offered", ("a", "b", "c"))
    assert a.ask("c", job.name, pairs=2, purpose="[b]key").version == job.version
    assert c.refusal("a", name=job.name).startswith("invalid: another job")
    c.tell(job, accepted=True)
    assert [one.phase for one in b.tell().jobs] == ["running"]
    a.tell(job, pairs=("x", "y"))
    (done,) = c.tell(job, pairs=("x", "y")).jobs
    assert (done.outcome, done.shared) == ("done", ("x", "y"))
    assert not (b.tell().jobs or a.tell(job, closed=True).jobs or c.tell(job, closed=True).jobs)
    assert a.control.history() == history
    shown = run_apcd("status", "--config", daemon.config_file, env=os.environ | {"COLUMNS": "200"}).stdout
    assert "1 done" in shown
    assert "2 pairs at 0.9 within 60 s: [b]key" in shown
    mirror = Mirror(daemon.bus)
    mirror.status = structs.replace(daemon.status(), paths=(), links=(), agents=())
    assert "2 pairs at 0.9" in tostring(asyncio.run(sections(mirror, Query()))["jobs"], "unicode")
    with urllib.request.urlopen(f"http://{daemon.settings['metrics']}/metrics") as page:
        assert b"apcd_jobs_done_total 1.0" in page.read()


def test_refusals_name_their_cause(nodes):
    a, b, c = nodes
    assert a.refusal("z").startswith("invalid: no link ends at node 'z'")
    assert a.refusal("a").startswith("invalid: a job joins two nodes")
    assert a.refusal("c", fidelity=1).startswith(
        "unsupported: no plan reaches a fidelity of 1: the best is 0.9"
    )
    assert a.refusal("c", pairs=1000, within_s=0.03).startswith("no_time")
    c.describe(abilities=None)
    assert "node 'c' has not said that it can run jobs" in a.refusal("c")
    c.describe()
    b.leave()
    assert a.refusal("c") == a.refusal("b") == "unsupported: node 'b' is not running"


def test_a_job_ends_with_what_it_needs(daemon, nodes):
    a, b, c = nodes
    assert a.end_of(a.ask("c", within_s=0.5)) == "rejected: no application at node 'c' accepted it in time"
    job = a.ask("c")
    daemon.send("b-c", up=False)
    assert a.end_of(job) == "failed: link 'b-c' is down"
    assert "'b-c' is down" in a.refusal("c")
    daemon.send("b-c", up=True)
    wait_until(lambda: all(link.values["up"] for link in daemon.status().links))
    job = a.ask("c")
    c.describe(fault="the laser is off")
    assert a.end_of(job) == "failed: node 'c' has stopped: the laser is off"
    job = a.ask("b")
    b.leave()
    StandIn(b.control, "b")
    assert a.end_of(job).startswith("failed")


def test_a_path_on_demand_rests_until_both_ends_wait(tmp_path):
    other = '[[path]]\nname = "ab"\nnodes = ["a", "b"]\ntarget_fidelity = 0.9\n'
    with (
        DaemonProcess(tmp_path, ON_DEMAND + other, ack_timeout_s=100, lifetime_s=300) as daemon,
        daemon.control() as control,
    ):

        def shares():
            return {path.path: path.share for path in daemon.status().paths}

        a, b, c = (StandIn(control, node) for node in "abc")
        assert a.tell(waiting=("ac", "typo")).unknown_paths == ("typo",)
        assert b.tell(waiting=("ac",)).unknown_paths == ("ac",)
        status = daemon.status()
        assert (shares(), status.problems, status.paths[0].resting) == ({"ac": 0, "ab": 1}, (), True)
        assert not c.describe().measuring.probes
        c.tell(waiting=("ac",))
        wait_until(lambda: shares() == pytest.approx({"ac": 0.5, "ab": 0.5}))
        a.tell()
        wait_until(lambda: shares() == {"ac": 0, "ab": 1})


def test_a_least_rate_is_kept_and_a_silent_node_fails_its_job(tmp_path):
    with DaemonProcess(tmp_path, heartbeat_s=0.5, ack_timeout_s=1) as daemon, daemon.control() as control:
        rate_hz = daemon.status().paths[0].goodput_hz
        control.change("ac", min_rate_hz=0.5 * rate_hz)
        a, _ = (StandIn(control, node) for node in "ab")
        job = a.ask("b")
        control.change("ac", min_rate_hz=0.9999 * rate_hz)
        assert a.refusal("b").startswith("no_resources: the job would take from the min_rate_hz of path 'ac'")

        def has_ended():
            a.call(requests.Join, NodeSnapshot)
            return a.tell().jobs[0].outcome

        wait_until(has_ended)
        assert a.end_of(job) == "failed: node 'b' is silent"


def test_a_link_that_went_dark_under_a_job_is_probed_until_it_is_mended(daemon, nodes):
    a, _, _ = nodes
    job = a.ask("b")
    daemon.send("a-b", attempts=100_000, heralds=0)
    assert a.end_of(job) == "failed: link 'a-b' is dark"
    assert a.refusal("b").startswith("unsupported")
    assert [probe.link for probe in a.describe().measuring.probes] == ["a-b"]
    daemon.send("a-b", attempts=100, heralds=80)
    wait_until(lambda: all(link.values["up"] for link in daemon.status().links))
    assert a.ask("b").phase == "offered"


def test_links_are_probed_once_a_job_is_admitted_or_refused(tmp_path):
    with (
        DaemonProcess(tmp_path, ON_DEMAND, ack_timeout_s=100, lifetime_s=300) as own,
        own.control() as control,
    ):
        a, b, _ = (StandIn(control, node) for node in "abc")

        def probed():
            return [(probe.link, probe.goes_first) for probe in b.describe().measuring.probes]

        assert not probed()
        a.ask("b")
        assert probed() == [("a-b", False)]
        assert b.refusal("c", fidelity=1).startswith("unsupported")
        assert probed() == [("a-b", False), ("b-c", False)]


def test_jobs_that_share_only_a_resource_take_turns_and_pause_the_other_link(tmp_path):
    config = "".join(
        f'[[link]]\nname = "{a}{b}"\nnodes = ["{a}", "{b}"]\nf0 = 0.98\n' for a, b in ("ab", "cd")
    )
    config += '[[resource]]\nname = "analyser"\nlinks = ["ab", "cd"]\n'
    with DaemonProcess(tmp_path, config, ack_timeout_s=100, lifetime_s=300) as own, own.control() as control:
        a, b, c, d = (StandIn(control, name) for name in "abcd")
        first, second = a.ask("b"), c.ask("d")
        b.tell(first, accepted=True)
        d.tell(second, accepted=True)
        assert [(one.name, one.phase) for one in c.tell().jobs] == [
            (first.name, "running"),
            (second.name, "waiting"),
        ]
        a.tell(first, outcome="cancelled")
        assert [(one.name, one.phase) for one in c.tell().jobs] == [(second.name, "running")]
