"""A probing node in plain pyzmq and msgpack, against a real daemon."""

import contextlib
import json

import msgpack
import pytest
import zmq

from apcd.protocol.operations import FEATURES
from tests import bare
from tests.apcd.daemon.bus.test_security import SecuredDaemon
from tests.apcd.daemon.test_compiling import start_compiling
from tests.daemon_process import DaemonProcess, wait_until
from tests.helpers import run_apcd

LAB = """
[defaults]
attempt_s = 0.01
f0 = 0.96
t2_s = 10
memory_qubits = 4

[[link]]
name = "a-b"
nodes = ["a", "b"]

[[link]]
name = "b-c"
nodes = ["b", "c"]

[[link]]
name = "c-d"
nodes = ["c", "d"]

[[path]]
name = "ac"
nodes = ["a", "b", "c"]
target_fidelity = 0.9
"""
IDLE = '[[path]]\nname = "cd"\nnodes = ["c", "d"]\ntarget_fidelity = 0.999999\n'
PURIFIED = LAB.replace("= 0.9\n", "= 0.96\n")
"""Its target takes more than the purification of one link."""


class BareNode:
    def __init__(self, socket, name, **abilities):
        self.socket, self.name, self.abilities = socket, name, abilities

    def ask(self, op, **fields):
        reply = bare.ask(self.socket, op, node=self.name, session="s", **fields)
        assert reply["ok"], reply
        return reply

    def join(self):
        return self.ask("join", program=True, can_run=sorted(FEATURES))

    def measuring(self):
        return self.ask("peers", address="tcp://127.0.0.1:1", abilities=self.abilities)["measuring"]


@contextlib.contextmanager
def described(daemon, names, **abilities):
    """Nodes that have told of their devices and left, so that no plan waits for them."""
    with bare.connected(zmq.REQ, daemon.bus.control) as socket:
        nodes = [BareNode(socket, name, **abilities) for name in names]
        for node in nodes:
            node.join()
            node.measuring()
            node.ask("leave")
        yield nodes


def probed(link, wrong, total=1000):
    counts = {"xx": [total - wrong, total], "yy": [wrong, total], "zz": [total - wrong, total]}
    return {"steps": [{"op": "generate", "link": link}], "seconds": 60, "pairs": 3 * total, "counts": counts}


def send(socket, daemon, subject, **body):
    """Says whether it was taken."""
    fates = ("samples_taken", "samples_ignored", "samples_refused")
    before = daemon.status().counters
    socket.send_multipart([subject.encode(), msgpack.packb({"v": 1, **body})])
    wait_until(lambda: any(daemon.status().counters[fate] > before[fate] for fate in fates))
    return daemon.status().counters["samples_taken"] > before["samples_taken"]


def believed_f0(daemon):
    return [(link.values | link.believed)["f0"] for link in daemon.status().links]


def test_probes_confirm_a_path_and_what_they_show_lasts_until_that_value_is_edited(tmp_path):
    with DaemonProcess(tmp_path, LAB, record="trace.jsonl") as daemon:

        def shown():
            result = run_apcd("status", "--check", "--config", daemon.config_file)
            assert result.returncode == 0, result.stdout
            return " ".join(result.stdout.split())

        assert "ac: nothing is measured" in shown() and "a-b 0.9600*" in shown()
        with bare.sender(daemon) as socket:
            for link in ("a-b", "b-c", "c-d"):  # A Werner state errs in 2/3 of its infidelity.
                assert send(socket, daemon, f"telemetry/{link}/", link=link, probe=probed(link, 100, 10_000))
        wait_until(lambda: daemon.status().paths[0].verdict == "confirmed")
        learnt = believed_f0(daemon)
        assert learnt == pytest.approx([0.985] * 3, abs=0.004)
        assert " confirmed " in shown() and "the true fidelity is 0.9" in shown() and "0.9600*" not in shown()

        assert daemon.reload()["event"] == "reloaded"
        assert believed_f0(daemon) == pytest.approx(learnt, abs=2e-4)
        assert daemon.terminate() == 0
        daemon.write_config(LAB.replace('name = "c-d"', 'name = "c-d"\nf0 = 0.95'))
        daemon.start()
        assert believed_f0(daemon) == pytest.approx([*learnt[:2], 0.95], abs=2e-4)
        daemon.write_config(LAB.replace('name = "b-c"', 'name = "b-c"\nf0 = 0.97'))
        daemon.reload()
        assert believed_f0(daemon) == pytest.approx([learnt[0], 0.97, 0.96], abs=2e-4)
        assert ["f0" in link.unmeasured for link in daemon.status().links] == [False, True, True]
        with daemon.control() as control:
            control.reset()
        daemon.kill()
        daemon.start()
        assert believed_f0(daemon) == pytest.approx([0.96, 0.97, 0.96])

        trace = tmp_path / "trace.jsonl"
        read = run_apcd("send", "--dry-run", "--config", daemon.config_file, trace)
        assert read.stdout.count('"xx": [9900, 10000]') == 3, read.stderr
        assert run_apcd("send", "--config", daemon.config_file, trace).returncode == 0
        assert believed_f0(daemon) == pytest.approx([0.985] * 3, abs=0.004)


def test_limits_outlast_the_node_and_the_daemon_until_it_is_forgotten(tmp_path):
    with DaemonProcess(tmp_path, PURIFIED) as daemon:
        assert bare.purifications(daemon.snapshot()["ac"].plan)
        with described(daemon, "a", memory_qubits=1) as (node,):
            wait_until(lambda: not daemon.status().paths[0].feasible)
            version = daemon.snapshot()["ac"].steps_version
            node.join()
            node.ask("leave")
        daemon.kill()
        daemon.start()
        assert daemon.snapshot()["ac"].steps_version == version
        assert [(one.node, one.limits) for one in daemon.status().nodes] == [("a", {"memory_qubits": 1})]
        with daemon.control() as control:
            control.forget("a")
        wait_until(lambda: daemon.status().paths[0].feasible)


def test_the_status_needs_no_kernel_while_they_compile(tmp_path):
    with DaemonProcess(tmp_path, LAB) as daemon:
        with described(daemon, "abc"), bare.sender(daemon) as socket:
            send(socket, daemon, "telemetry/a-b/", link="a-b", probe=probed("a-b", 20))
        assert daemon.terminate() == 0
        start_compiling(daemon, tmp_path)
        assert "compiling" in [one.kind for one in daemon.status().ranked_problems]
        with bare.sender(daemon) as socket:
            bare.report(socket, "a-b", probe=probed("a-b", 20) | {"hold_s": 1.0})
        daemon.status()
        assert daemon.terminate() == 0
        assert not (tmp_path / "too early").exists()


def test_what_a_lab_switches_off_is_not_asked_for(tmp_path):
    # A path that cannot run leaves its link idle, and one that barely meets its target is worth measuring.
    config = LAB.replace("= 0.9\n", "= 0.915\n") + IDLE
    with DaemonProcess(tmp_path, config) as daemon, described(daemon, "abcd") as (a, b, c, d):

        def asked(setting):
            """What is spent on the path, and the idle link's probes."""
            daemon.write_config(f"{config}[replan]\n{setting}\n")
            daemon.reload()
            found = []
            for node in (a, d):
                node.join()
                found.append(node.measuring())
                node.ask("leave")
            tests = sum(found[0]["testing"].get("ac", {}).values())
            return bool(tests), bool(found[0]["probes"]), bool(found[1]["probes"])

        tests, probes, idle_probes = asked("")
        assert (tests or probes) and idle_probes
        assert asked("feedback = false") == (False, False, False)
        assert asked("probes = false") == (True, False, False)
        assert asked("measure_share = 0") == (False, False, True)
        for node in (a, b, c):
            node.join()
        assert daemon.status().paths[0].goodput_hz == daemon.snapshot()["ac"].plan["predicted"]["goodput_hz"]
        for node in (a, b, c):
            node.ask("leave")

        asked("feedback = false")
        with bare.sender(daemon) as socket:
            send(socket, daemon, "telemetry/a-b/", link="a-b", probe=probed("a-b", 200))
            report = {key: probed("a-b", 300)[key] for key in ("seconds", "pairs", "counts")}
            version = daemon.snapshot()["ac"].steps_version
            assert send(socket, daemon, "delivered/ac/", path="ac", steps_version=version, **report)
        assert believed_f0(daemon) == pytest.approx([0.96] * 3)
        assert daemon.status().paths[0].measured.fidelity == pytest.approx(0.55)


def test_reported_times_reach_the_program_of_a_running_node(tmp_path):
    with DaemonProcess(tmp_path, LAB, heartbeat_s=0.05) as daemon, described(daemon, "a") as (node,):

        def chain():
            return node.join()["instructions"][0]["program"]["chains"][0]

        assert chain()["hops"][0]["attempt_s"] == 0.01
        first = daemon.status().paths[0].steps_version
        for options in (["--link", "a-b", "--attempt-s", "0.010001"], ["--node", "a", "--t-store-s", "1e-5"]):
            assert run_apcd("send", "--config", daemon.config_file, *options).returncode == 0
        with daemon.control() as control:
            control.replan("ac")
        assert daemon.status().paths[0].steps_version == first  # Jitter restarts no node.
        assert (
            run_apcd("send", "--config", daemon.config_file, "--node", "a", "--t-store-s", "5e-3").returncode
            == 0
        )
        wait_until(lambda: (chain()["hops"][0]["attempt_s"], chain()["store_s"][0]) == (0.010001, 5e-3))
        assert daemon.status().paths[0].why == "a delay or a duration on its route has changed"


def test_a_dark_link_is_named_and_the_silence_of_an_idle_one_or_a_removed_path_is_no_problem(tmp_path):
    with DaemonProcess(tmp_path, LAB) as daemon, bare.sender(daemon) as socket:
        version = daemon.snapshot()["ac"].steps_version
        send(socket, daemon, "telemetry/a-b/", link="a-b", attempts=10_000, heralds=0)
        assert "link dark, as its heralds have stopped: a-b" in daemon.status().problems
        assert "ago, dark" in run_apcd("status", "--config", daemon.config_file).stdout
        send(socket, daemon, "telemetry/a-b/", link="a-b", attempts=1000, heralds=1000)
        with daemon.control() as control:
            control.remove("ac")
        wait_until(lambda: not daemon.snapshot())
        assert not send(socket, daemon, "delivered/ac/", path="ac", steps_version=version, seconds=1, pairs=9)
        daemon.write_config(LAB + "[replan]\nstale_s = 0.001\n")
        daemon.reload()
        assert daemon.status().problems == ()
        assert daemon.status().counters["samples_refused"] == 0


def test_an_impossible_probe_is_refused_with_its_cause_and_changes_nothing(tmp_path):
    good = probed("a-b", 20)
    cases = [
        (good | {"counts": {"xx": [5, 4]}}, "5 is above 4"),
        (good | {"rounds": [[0, 1, 2]]}, "no purification"),
        (good | {"rounds": [[0, 3, 2]]}, "3 rounds cannot pass of 2"),
        (probed("b-c", 20), "b-c"),
    ]
    with DaemonProcess(tmp_path, LAB) as daemon, bare.sender(daemon) as socket:
        before = daemon.status().links
        for probe, cause in cases:
            values = {"attempts": 100, "heralds": 10, "p2": 0.1, "probe": probe}
            assert not send(socket, daemon, "telemetry/a-b/", link="a-b", ts=1e9, **values)
            assert cause in daemon.status().problems[0]
        assert daemon.status().links == before
        assert send(socket, daemon, "telemetry/a-b/", link="a-b", ts=1e9, probe=good)
        assert not send(socket, daemon, "telemetry/a-b/", link="a-b", ts=1e9, probe=good)
        assert daemon.status().problems == ()


def test_a_key_reports_its_own_rounds_probes_and_times_and_rounds_are_replayed(tmp_path):
    daemon = SecuredDaemon(tmp_path)  # The key "lab" has the node a and the link a-b.
    clients = daemon.admitting("admin", "lab", "guest").replace('nodes = "all"', 'nodes = ["b"]')
    clients = clients.replace('links = "all"', 'links = ["a-b", "b-c"]')
    daemon.write_config(PURIFIED + clients[clients.index("[[daemon.client]]") :], record="trace.jsonl")
    with (
        daemon,
        bare.sender(daemon, **daemon.curve("lab")) as a,
        bare.sender(daemon, **daemon.curve("guest")) as b,
    ):
        update = daemon.snapshot()["ac"]
        last = len(update.plan["steps"]) - 1
        assert update.plan["steps"][last]["op"] == "purify"
        report = {"path": "ac", "steps_version": update.steps_version, "seconds": 0, "pairs": 0}
        assert not send(b, daemon, "delivered/ac/", **report, rounds=[[last, 90, 100]])
        assert "may not act for node 'a' or 'c'" in daemon.status().problems[0]
        assert send(a, daemon, "delivered/ac/", **report, rounds=[[last, 90, 100]])
        assert not send(b, daemon, "telemetry/a/", node="a", delay_s=1e-3)
        assert send(a, daemon, "telemetry/a/", node="a", delay_s=1e-3)
        assert not send(a, daemon, "telemetry/b-c/", link="b-c", probe=probed("b-c", 20))
        assert send(b, daemon, "telemetry/b-c/", link="b-c", probe=probed("b-c", 20))
        assert daemon.terminate() == 0
    lines = [json.loads(line) for line in (tmp_path / "trace.jsonl").read_text().splitlines()]
    assert [one["delivered"]["rounds"] for one in lines if "delivered" in one] == [[[last, 90, 100, 0]]]
    (config := tmp_path / "lab.toml").write_text(PURIFIED)
    replayed = run_apcd("replay", config, tmp_path / "trace.jsonl", "--json", "--strict")
    assert replayed.returncode == 0, replayed.stderr
