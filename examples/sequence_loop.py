"""A closed loop: a link drifts in SeQUeNCe, apcd re-plans, and SeQUeNCe's pairs meet the target again.

Needs Python 3.12 and `pip install '.[sequence]'`. It starts a daemon of its own. Values are synthetic.
"""

import argparse
import asyncio

import msgspec

from apcd import Plan
from apcd.commands.kernels import prepare_kernels
from apcd.config import load_config
from apcd.core.models.registry import path_model
from apcd.protocol import PlanSubscriber, TelemetryPublisher
from apcd.tools.demo.local_daemon import local_daemon
from apcd.tools.interop.sequence_agent import SequenceAgent

CONFIG = """
[replan]
margin = 0.003

[defaults]
length_km = 10
attempt_s = 1.5e-4  # SeQUeNCe's handshake crosses the link three times
t2_s = {t2_s}
p2 = 1e-3
memory_qubits = 3
f0 = 0.97

[[link]]
name = "a-b"
nodes = ["a", "b"]

[[link]]
name = "b-c"
nodes = ["b", "c"]

[[path]]
name = "ac"
nodes = ["a", "b", "c"]
target_fidelity = 0.92
"""


async def deliver(event, nodes, update, pairs, config):
    """Print what SeQUeNCe delivers under a plan, beside the prediction for the hardware as it is now."""
    version, delivered = await nodes.deliver("ac", pairs, min_version=update.steps_version)
    plan = msgspec.convert(update.plan, Plan)
    route = config.network.route(plan.nodes).with_values(nodes.links)
    predicted = path_model(route, plan.steps, config.planner).predict(route.links, plan.target_fidelity)
    expected = f"{predicted.fidelity:.6f}  {predicted.rate_hz:5.0f}/s"
    verdict = "on target" if delivered.fidelity >= plan.target_fidelity else "BELOW TARGET"
    measured = f"{delivered.fidelity:.6f} ± {delivered.fidelity_error:.6f}"
    measured += f"  {delivered.rate_hz:5.0f} ± {delivered.rate_error_hz:3.0f}/s"
    print(f"{event:<24} v{version:<4} {expected:<19} {measured}  {verdict}", flush=True)


async def next_switch(plans, last):
    """Skips the updates that only renew a prediction."""
    while (update := await anext(plans)).steps_version == last.steps_version:
        pass
    return update


async def main(t2_s, pairs):
    async with local_daemon(CONFIG.format(t2_s=t2_s)) as daemon:
        config = load_config(daemon.config)
        links = config.network.links.values()
        async with SequenceAgent(links, daemon.bus) as nodes, PlanSubscriber(daemon.bus) as plans:
            with TelemetryPublisher(daemon.bus) as telemetry:
                print(f"{'event':<24} {'plan':<5} {'apcd predicts':<19} SeQUeNCe delivers")
                update = await anext(plans)
                await deliver("start", nodes, update, pairs, config)

                for link, f0 in [("a-b", 0.93), ("b-c", 0.92)]:
                    nodes.update(link, f0=f0)
                    await deliver(f"{link} drifts to {f0}", nodes, update, pairs, config)

                    telemetry.send(link, f0=f0)
                    update = await next_switch(plans, update)
                    await deliver("  telemetry, new plan", nodes, update, pairs, config)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--t2-s", type=float, default=float("inf"), help="memory lifetime; default: no decay")
    parser.add_argument("--pairs", type=int, default=200, help="pairs to deliver for each line")
    arguments = parser.parse_args()
    prepare_kernels()
    asyncio.run(main(arguments.t2_s, arguments.pairs))
