"""The status of a real daemon never looks healthier than its network."""

import asyncio
import contextlib
import re
import urllib.request

import zmq

from apcd.protocol import Agent, TelemetryPublisher
from tests import bare
from tests.daemon_process import TWO_LINKS, DaemonProcess, free_ports, wait_until
from tests.helpers import run_apcd

ON_DEMAND = '[[path]]\nname = "ab"\nnodes = ["a", "b"]\ntarget_fidelity = 0.9\non_demand = true\n'


def found(daemon):
    return [(one.kind, one.subject, one.severity, one.paths) for one in daemon.status().ranked_problems]


def health(daemon):
    return {one.path: one.health for one in daemon.status().paths}


async def test_a_path_delivers_nothing_once_a_node_has_left_until_it_is_paused_or_forgotten(tmp_path):
    with DaemonProcess(tmp_path, TWO_LINKS + ON_DEMAND) as daemon:
        await asyncio.to_thread(wait_until, lambda: health(daemon) == {"ac": "unmeasured", "ab": "resting"})
        assert found(daemon) == []  # A lab may only subscribe to plans.
        async with contextlib.AsyncExitStack() as others:
            for node in "ab":
                await anext(await others.enter_async_context(Agent(node, daemon.bus)))
            async with Agent("c", daemon.bus) as agent:
                await anext(agent)
                assert found(daemon) == []
            assert found(daemon) == [
                ("node_left", "c", "critical", ("ac",)),
                ("path_not_running", "ac", "critical", ("ac",)),
            ]
            assert health(daemon) == {"ac": "not_running", "ab": "resting"}
        daemon.terminate()
        daemon.start()
        assert health(daemon) == {"ac": "not_running", "ab": "not_running"}
        assert {(one.goodput_hz, one.verdict) for one in daemon.status().paths} == {(0.0, None)}
        shown = run_apcd("status", "--check", "--config", daemon.config_file)
        assert shown.returncode == 1 and "Path ac delivers nothing: node 'a' is not running." in shown.stdout
        with daemon.control() as control:
            control.forget("a")
            control.forget("b")
            control.pause("node", "c")
        assert (found(daemon), health(daemon)) == ([], {"ac": "paused", "ab": "resting"})


def test_pairs_that_are_measured_below_the_target_outweigh_the_prediction(tmp_path):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    with DaemonProcess(tmp_path, f"[replan]\nfeedback = false\n{TWO_LINKS}", metrics=address) as daemon:
        counts = {"xx": (78, 100), "yy": (22, 100), "zz": (78, 100)}
        with TelemetryPublisher(daemon.bus) as publisher:
            version = daemon.wait_for_plan("ac").steps_version
            publisher.send_delivered("ac", steps_version=version, seconds=1, pairs=3000, counts=counts)
        (problem,) = (one for one in wait_until(lambda: daemon.status().ranked_problems) if one.detail)
        assert problem.sentence == "The pairs of path ac are measured at 0.6700, below its target 0.93."
        (path,) = daemon.status().paths
        assert (path.feasible, path.verdict, path.health) == (True, "missed", "below_target")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{address}") as page:
            metrics = page.read().decode()
        assert 'apcd_problem{kind="path_below_target",severity="critical",subject="ac"} 1.0' in metrics
        assert 'apcd_path_confirmed{path="ac"} 0.0' in metrics


def test_many_stale_links_do_not_hide_one_that_is_down(tmp_path):
    spare = "".join(f'[[link]]\nname = "s{n}"\nnodes = ["a", "n{n}"]\n' for n in range(9))
    with DaemonProcess(tmp_path, f"[replan]\nstale_s = 0.2\n{TWO_LINKS}{spare}") as daemon:
        with TelemetryPublisher(daemon.bus) as publisher:
            for n in range(9):
                publisher.send(f"s{n}", f0=0.9, up=n < 8)
            publisher.send("b-c", up=False)
        wait_until(lambda: health(daemon)["ac"] == "stopped" and len(found(daemon)) > 11)
        assert found(daemon)[:3] == [
            ("link_down", "b-c", "critical", ("ac",)),
            ("path_stopped", "ac", "critical", ("ac",)),
            ("link_down", "s8", "warning", ()),
        ]
        assert {one.subject for one in daemon.status().ranked_problems if one.bears_on("ac")} == {"b-c", "ac"}
        lines = run_apcd("status", "--config", daemon.config_file).stdout.splitlines()
        assert lines[1] == "critical: Link b-c is down."
        assert re.fullmatch(r"warning: And \d more of this kind\.", lines[9])


def test_a_registered_node_is_not_live_after_a_restart_until_it_is_heard(tmp_path):
    with DaemonProcess(tmp_path, ack_timeout_s=600) as daemon:
        with bare.connected(zmq.REQ, daemon.bus.control) as control:
            assert bare.ask(control, "join", node="b", session="dies")["ok"]
        assert [one.state for one in daemon.status().agents] == ["live"]
        daemon.kill()
        daemon.start()
        assert [one.state for one in daemon.status().agents] == ["silent"]
        assert daemon.status().ranked_problems[0].detail == "has not answered since the daemon started"


def test_a_link_whose_counts_are_far_worse_than_described_is_named(tmp_path):
    with DaemonProcess(tmp_path) as daemon, TelemetryPublisher(daemon.bus) as publisher:
        publisher.send("a-b", counts={"xx": (7333, 10_000), "yy": (2667, 10_000), "zz": (7333, 10_000)})
        (noisy,) = wait_until(lambda: [one for one in daemon.status().ranked_problems if one.about == "link"])
        assert noisy.subject == "a-b" and "worse than described: their fidelity is 0.60" in noisy.sentence
