"""The virtual devices that a config's requests need."""

from collections.abc import Callable

from apcd.config import Config
from apcd.core.models.ghz.request import GHZRequest
from apcd.errors import InputError
from apcd.protocol.plans.circuits import GateCounts
from apcd.tools.testbed.device import FUSION_GATES, VirtualDevice
from apcd.tools.testbed.lab import Lab


def devices_of(config: Config) -> Callable[[Lab, str], VirtualDevice]:
    """A device is not told which request a merge serves, so each hub has one way to merge."""
    fusions: dict[str, GateCounts] = {}
    for request in config.requests:
        if (
            isinstance(request, GHZRequest)
            and fusions.setdefault(request.hub, request.fusion_gates) != request.fusion_gates
        ):
            raise InputError(
                f"with --serve or --loop, every [[ghz]] whose hub is {request.hub!r} "
                "needs the same fusion_gates"
            )
    swap_gates = config.planner.swap_gates
    return lambda lab, node: VirtualDevice(lab, node, swap_gates, fusions.get(node, FUSION_GATES))
