"""One running daemon, as its clients see it. Each test has a link of its own."""

import asyncio
import json
import math
import signal
import subprocess
import time
import urllib.request

import msgpack
import pytest
import zmq
from hypothesis import given, settings, strategies as st
from prometheus_client.parser import text_string_to_metric_families

from apcd.protocol import operations
from apcd.protocol.clients.agent import Agent
from apcd.protocol.clients.agent_state import Stop
from apcd.protocol.clients.publisher import TelemetryPublisher
from apcd.protocol.clients.subscriber import PlanSubscriber
from apcd.protocol.errors import RefusedError
from tests import bare
from tests.daemon_process import PATIENCE_S, TWO_LINKS, DaemonProcess, free_ports, wait_until
from tests.helpers import APCD, run_apcd
from tests.malformed import BAD_TELEMETRY, bodies

ODD = '[bold]"\\{é} :smile:'
LONE = ["late", "drift", "order", "flood", "cli", "follow", "echo", "edit", "stall", ODD]
CONFIG = (
    TWO_LINKS
    + "".join(
        f"[[link]]\nname = {json.dumps(name)}\nnodes = {json.dumps([name + '1', name + '2'])}\n"
        f"[[path]]\nname = {json.dumps(name)}\nnodes = {json.dumps([name + '1', name + '2'])}\n"
        "target_fidelity = 0.95\n"
        for name in LONE
    )
    + """
[[link]]
name = "hub-x"
nodes = ["hub", "x"]
[[link]]
name = "hub-y"
nodes = ["hub", "y"]
[[link]]
name = "u-v"
nodes = ["u", "v"]
loss_db = 0.5

[[ghz]]
name = "sensors"
hub = "hub"
leaves = ["x", "y"]
target_fidelity = 0.93

[[cv]]
name = "squeezed"
link = "u-v"
squeezing = 0.4
target_fidelity = 0.67
"""
)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    metrics = f"127.0.0.1:{free_ports(1)[0]}"
    with DaemonProcess(
        tmp_path_factory.mktemp("bus"),
        CONFIG,
        metrics=metrics,
        heartbeat_s=0.2,
        lifetime_s=60,
        ack_timeout_s=60,
    ) as daemon:
        yield daemon
        assert daemon.status().counters["internal_errors"] == 0, daemon.log_file.read_text()


def link_values(daemon, name):
    return next(link.values for link in daemon.status().links if link.link == name)


def cli(daemon, *words):
    return run_apcd(*words, "--config", daemon.config_file)


def test_bad_telemetry_is_refused_whole_counted_and_logged(daemon):
    before = daemon.status()
    with bare.sender(daemon) as sender:
        for frames, _ in BAD_TELEMETRY.values():
            sender.send_multipart(frames)
        bare.report(sender, "no such link", f0=0.9)
        expected = before.counters["samples_refused"] + len(BAD_TELEMETRY) + 1
        wait_until(lambda: daemon.status().counters["samples_refused"] == expected)
    assert [link.values for link in daemon.status().links] == [link.values for link in before.links]
    wait_until(lambda: any(one["link"] == "no such link" for one in daemon.logged("telemetry refused")))
    first = daemon.logged("telemetry refused")[0]
    assert (first["link"], first["error"]) == ("a-b", "f0 must be a number from 0 to 1, not nan")


def test_plain_clients_see_the_deeper_plan_arrive_also_when_they_join_late(daemon):
    with bare.subscriber(daemon, b"plan/late/") as early, bare.sender(daemon) as sender:
        first = bare.receive(early)
        assert bare.purifications(first["plan"]) == 0
        bare.report(sender, "late", f0=0.9, ts=time.time())
        deeper = bare.receive(early, lambda body: body["version"] > first["version"])
    assert bare.purifications(deeper["plan"]) > 0
    assert deeper["plan"]["predicted"]["fidelity"] >= 0.95
    assert (deeper["v"], deeper["path"]) == (1, "late")
    with bare.subscriber(daemon, b"plan/late/") as late, bare.subscriber(daemon, b"node/late1/") as node:
        assert bare.receive(late) == deeper
        part = bare.receive(node)
    assert (part["version"], part["partners"]) == (deeper["version"], ["late2"])
    for kind in (zmq.REQ, zmq.DEALER):
        with bare.connected(kind, daemon.bus.control) as control:
            snapshot = bare.ask(control, "snapshot")
            assert snapshot["ok"] and deeper in snapshot["plans"]
            assert bare.ask(control, "dance").items() >= {"v": 1, "ok": False}.items()


def test_a_subscriber_is_no_agent_and_a_new_prediction_is_no_switch(daemon):
    with bare.subscriber(daemon, b"node/drift1/") as node, bare.subscriber(daemon, b"plan/drift/") as plans:
        first, _ = bare.receive(plans), bare.receive(node)
        assert daemon.status().agents == ()
        daemon.send("drift", f0=0.97)
        renewed = bare.receive(plans, lambda body: body["version"] > first["version"])
    assert renewed["plan"]["predicted"]["fidelity"] == pytest.approx(0.97, abs=1e-4)
    assert renewed["steps_version"] == first["version"]


def test_heartbeats_name_the_versions_in_force(daemon):
    with bare.subscriber(daemon, b"heartbeat/") as heartbeats:
        beat = bare.receive(heartbeats)
    assert beat["versions"].keys() == daemon.snapshot().keys()
    assert (beat["versions"][ODD], beat["lifetime_s"]) == (daemon.snapshot()[ODD].version, 60)


def test_late_and_duplicate_samples_are_ignored_and_a_future_one_blocks_nothing(daemon):
    now, before = time.time(), daemon.status().counters
    with bare.sender(daemon) as sender:
        for ts, loss_db in [(now - 5, 1), (now + 1e9, 2), (now - 4, 3), (now - 4, 4), (now - 6, 5)]:
            bare.report(sender, "order", ts=ts, loss_db=loss_db)
        wait_until(lambda: daemon.status().counters["samples_ignored"] == before["samples_ignored"] + 2)
    assert link_values(daemon, "order")["loss_db"] == 3


def test_the_newest_value_of_a_flood_wins(daemon):
    taken, count = daemon.status().counters["samples_taken"], 15_000
    with bare.sender(daemon) as sender:
        for number in range(1, count + 1):
            bare.report(sender, "flood", loss_db=number / 1000)
        wait_until(lambda: daemon.status().counters["samples_taken"] == taken + count)
    assert link_values(daemon, "flood")["loss_db"] == 15


def test_generated_frames_each_get_an_answer_and_harm_nothing(daemon):
    def handled():
        return sum(count for name, count in daemon.status().counters.items() if name.startswith("samples_"))

    before, sent = handled(), []
    with bare.connected(zmq.DEALER, daemon.bus.control) as control, bare.sender(daemon) as sender:

        @settings(max_examples=100)
        @given(bodies, st.sampled_from([0, 0, 0, 2]))
        def send(body, extra_frames):
            control.send_multipart([body] + [b"x"] * extra_frames)
            reply = bare.receive(control)
            assert reply["ok"] or reply["code"] == "invalid"
            sender.send_multipart([b"telemetry/a-b/", body] + [b""] * extra_frames)
            sent.append(body)

        send()
        wait_until(lambda: handled() == before + len(sent))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (bytes(20 << 20), "the limit is"),
        (b'{"v": 1, "link": "edit", "f0": 0.9}', "JSON"),
        (msgpack.packb('{"v": 1, "link": "edit", "f0": 0.9, "up": true}'), "JSON"),
    ],
    ids=["oversize", "json", "packed json"],
)
def test_a_body_that_cannot_be_read_is_counted_and_its_cause_named(daemon, body, cause):
    refused = daemon.status().counters["samples_refused"]
    with bare.sender(daemon) as sender, bare.connected(zmq.REQ, daemon.bus.control) as control:
        sender.send_multipart([b"telemetry/edit/", body])
        wait_until(lambda: daemon.status().counters["samples_refused"] == refused + 1)
        control.send(body)
        assert cause in bare.receive(control)["error"]
    assert any("edit: " in problem and cause in problem for problem in daemon.status().problems)


def test_clients_that_do_not_read_hold_nobody_up(daemon):
    answered, tight = daemon.status().counters["requests_answered"], {"rcvhwm": 1, "rcvbuf": 1024}
    with (
        bare.connected(zmq.DEALER, daemon.bus.control, sndhwm=0, **tight) as deaf,
        bare.subscriber(daemon, b"sample/stall/", **tight),
        bare.subscriber(daemon, b"plan/stall/") as healthy,
        bare.sender(daemon) as sender,
    ):
        first = bare.receive(healthy)
        for _ in range(1500):  # Many times what the queues and the kernel hold.
            deaf.send(msgpack.packb({"v": 1, "op": "snapshot"}))
        for _ in range(8000):
            bare.report(sender, "stall", up=True)
        wait_until(lambda: daemon.status().counters["requests_answered"] > answered + 1500)
        bare.report(sender, "stall", f0=0.9)
        assert bare.purifications(bare.receive(healthy, lambda body: body != first)["plan"]) > 0


async def test_a_ghz_plan_and_a_cv_plan_change_on_the_bus(daemon):
    async with (
        asyncio.timeout(PATIENCE_S),
        PlanSubscriber(daemon.bus, ["sensors", "squeezed"], timeout_s=PATIENCE_S) as plans,
        Agent("hub", daemon.bus) as hub,
        Agent("u", daemon.bus) as end,
    ):
        before = dict(plans.plans)
        fused, squeezed = await anext(hub), await anext(end)
        assert (fused.kind, set(fused.partners), fused.share) == ("ghz", {"x", "y"}, 1.0)
        assert [type(op) for op in fused.operations] == [operations.Arm, operations.Arm, operations.Fuse]
        assert squeezed.operations == (operations.Squeeze(step=0, link="u-v", partner="v", squeezing=0.4),)
        with TelemetryPublisher(daemon.bus, timeout_s=PATIENCE_S) as publisher:
            publisher.send("hub-x", f0=0.9)
            publisher.send("u-v", loss_db=2.0)
        assert isinstance(await anext(hub), Stop) and isinstance(await anext(end), Stop)
        fused, squeezed = await asyncio.gather(anext(hub), anext(end))
        while any(plans.plans[name].version == old.version for name, old in before.items()):
            await anext(plans)
    ghz, cv = plans.plans["sensors"], plans.plans["squeezed"]
    assert ghz.plan["feasible"] and bare.purifications(ghz.plan["steps"][0]) > 0
    assert cv.plan["feasible"] and [step["op"] for step in cv.plan["steps"]] == ["squeeze", "amplify"]
    assert (fused.version, squeezed.version) == (ghz.version, cv.version)
    assert any(isinstance(op, operations.Purify) for op in fused.operations[0].operations)
    assert isinstance(squeezed.operations[1], operations.Amplify)


async def test_requests_are_added_changed_and_removed_and_share_their_link(daemon):
    async with (
        asyncio.timeout(PATIENCE_S),
        PlanSubscriber(daemon.bus, ["edit", "new"], timeout_s=PATIENCE_S) as plans,
    ):
        await anext(plans)
        with daemon.control() as control:
            control.add(name="new", source="edit1", destination="edit2", target_fidelity=0.9, weight=3)
            shares = [await anext(plans), await anext(plans)]
            assert [(one.path, one.plan["share"]) for one in shares] == [("edit", 0.25), ("new", 0.75)]
            control.change("new", target_fidelity=0.99)
            assert (await anext(plans)).plan["predicted"]["fidelity"] >= 0.99
            control.remove("new")
            removed, whole = await anext(plans), await anext(plans)
            assert (removed.plan, whole.plan["share"]) == (None, 1.0)
            assert [change.event for change in control.history("new")] == ["in_force", "in_force", "removed"]
            searches = control.status().counters["searches"]
            control.replan("edit")
            wait_until(lambda: control.status().counters["searches"] > searches)


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda control: control.add(name="ac", nodes=["a", "b"], target_fidelity=0.9), "already"),
        (lambda control: control.add(name="n", nodes=["a", "c"], target_fidelity=0.9), "no link joins"),
        (
            lambda control: control.add(name="n", nodes=["a", "b"], target_fidelity=math.nan),
            "target_fidelity",
        ),
        (lambda control: control.add(name="a/b", nodes=["a", "b"], target_fidelity=0.9), "'/'"),
        (
            lambda control: control.add("ghz", name="n", hub="a", leaves=["x"], target_fidelity=0.9),
            "no route",
        ),
        (lambda control: control.change("ac", target_fidelty=0.9), "did you mean 'target_fidelity'"),
        (lambda control: control.change("ac", name="other"), "cannot be changed"),
        (lambda control: control.remove("acc"), "did you mean 'ac'"),
        (lambda control: control.replan("nothing"), "no request"),
        (lambda control: control.frontier("sensors"), "only paths"),
        (lambda control: control.forget("a"), "no registered agent"),
    ],
)
def test_a_bad_request_names_its_cause_and_changes_nothing(daemon, act, cause):
    with daemon.control() as control:
        before = [(path.path, path.target_fidelity) for path in control.status().paths]
        with pytest.raises(RefusedError, match=cause):
            act(control)
        assert [(path.path, path.target_fidelity) for path in control.status().paths] == before


def test_a_recorder_that_joins_late_starts_from_the_daemons_values(daemon):
    daemon.send("echo", loss_db=2.5)
    wait_until(lambda: link_values(daemon, "echo")["loss_db"] == 2.5)
    with bare.subscriber(daemon, b"sample/echo/") as samples:
        assert bare.receive(samples)["values"] == {"loss_db": 2.5}
        daemon.send("echo", p2=1e-5, ts=12.0)
        assert bare.receive(samples).items() >= {"values": {"p2": 1e-5}, "ts": 12.0}.items()


def test_metrics_match_the_status_and_names_stay_text(daemon):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    text = opener.open(f"http://{daemon.settings['metrics']}/metrics", timeout=PATIENCE_S).read().decode()
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }
    assert samples["apcd_path_version", ODD] == daemon.snapshot()[ODD].version
    assert samples["apcd_link_f0", ODD] == 0.98
    assert samples["apcd_samples_taken_total",] == daemon.status().counters["samples_taken"]
    assert samples["apcd_search_seconds_count",] >= len(LONE)


def test_a_second_daemon_on_the_same_state_or_ports_is_refused(daemon, tmp_path):
    same = run_apcd("run", daemon.config_file)
    assert same.returncode == 2
    assert f"another daemon (process {daemon.process.pid})" in same.stderr
    clash = run_apcd("run", DaemonProcess(tmp_path, plans=daemon.bus.plans).config_file)
    assert clash.returncode == 2
    assert f"plans: cannot listen on {daemon.bus.plans}" in clash.stderr


def test_the_commands_follow_a_change_made_from_the_command_line(daemon):
    def start(*words):
        command = [*APCD, *words, "--config", daemon.config_file]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    with start("watch", "cli", "--count", "2") as watch, start("agent", "cli1", "--json") as agent:
        try:
            assert "not purified" in watch.stdout.readline()
            assert json.loads(agent.stdout.readline())["order"] == "run"
            assert cli(daemon, "control", "change", "cli", "target_fidelity=.99").returncode == 0
            assert "the request was changed" in watch.stdout.readline()
            stop, run = (json.loads(agent.stdout.readline()) for _ in range(2))
            assert (stop["order"], run["version"]) == ("stop", daemon.snapshot()["cli"].version)
            agent.send_signal(signal.SIGINT)
            assert (watch.wait(PATIENCE_S), agent.wait(PATIENCE_S)) == (0, 0)
        finally:
            watch.kill()
            agent.kill()
    assert daemon.status().agents == ()
    latest = cli(daemon, "status", "--history", "--limit", "1", "cli")
    assert "the request was changed" in latest.stdout and "there are earlier changes" in latest.stderr


def test_status_shows_problems_and_names_as_text(daemon):
    daemon.send("follow", up=False)
    wait_until(lambda: not daemon.snapshot()["follow"].plan["feasible"])
    shown = cli(daemon, "status", "--check")
    assert shown.returncode == 1
    assert "critical: Link follow is down." in shown.stdout
    assert ODD in shown.stdout
    command = [*APCD, "status", "--watch", "--json", "--every", "0.05", "-c", daemon.config_file]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as watching:
        first, second = (json.loads(watching.stdout.readline()) for _ in range(2))
        watching.stdout.close()
    assert (watching.returncode, first["uptime_s"] < second["uptime_s"]) == (0, True)


def test_the_frontier_trades_rate_for_fidelity(daemon):
    points = [
        point["predicted"] for point in json.loads(cli(daemon, "control", "frontier", ODD, "--json").stdout)
    ]
    assert points[0]["fidelity"] == pytest.approx(0.98, abs=1e-4)
    assert len(points) > 2
    assert sorted(points, key=lambda one: one["fidelity"]) == sorted(points, key=lambda one: -one["rate_hz"])
