"""What a lab's own programs import to talk to a daemon. Nothing here loads the planner."""

from typing import TYPE_CHECKING

from apcd.lazy import exports

if TYPE_CHECKING:
    from apcd.protocol.clients.agent import Agent as Agent
    from apcd.protocol.clients.agent_state import Stop as Stop
    from apcd.protocol.clients.control import ControlClient as ControlClient
    from apcd.protocol.clients.node import NodeClient as NodeClient
    from apcd.protocol.clients.publisher import TelemetryPublisher as TelemetryPublisher
    from apcd.protocol.clients.subscriber import PlanSubscriber as PlanSubscriber
    from apcd.protocol.errors import (
        BusError as BusError,
        DeviceError as DeviceError,
        NoAnswerError as NoAnswerError,
        RefusedError as RefusedError,
    )
    from apcd.protocol.node.conformance import check_devices as check_devices
    from apcd.protocol.node.pairs import Pair as Pair
    from apcd.protocol.node.service import Node as Node
    from apcd.protocol.runtime.device import (
        BellState as BellState,
        CreateRequest as CreateRequest,
        Declared as Declared,
        Device as Device,
        Herald as Herald,
    )
    from apcd.protocol.runtime.settings import NodeSettings as NodeSettings
    from apcd.protocol.sockets.bus import Bus as Bus
    from apcd.protocol.wire.messages import (
        Delivered as Delivered,
        Instruction as Instruction,
        PlanUpdate as PlanUpdate,
        Telemetry as Telemetry,
    )

__all__, __getattr__ = exports(
    __name__,
    {
        "clients.agent": "Agent",
        "clients.agent_state": "Stop",
        "clients.control": "ControlClient",
        "clients.node": "NodeClient",
        "clients.publisher": "TelemetryPublisher",
        "clients.subscriber": "PlanSubscriber",
        "errors": "BusError DeviceError NoAnswerError RefusedError",
        "node.conformance": "check_devices",
        "node.pairs": "Pair",
        "node.service": "Node",
        "runtime.device": "BellState CreateRequest Declared Device Herald",
        "runtime.settings": "NodeSettings",
        "sockets.bus": "Bus",
        "wire.messages": "Delivered Instruction PlanUpdate Telemetry",
    },
)


def __dir__() -> list[str]:
    return __all__
