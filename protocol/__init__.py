"""What a lab's own programs import to talk to a daemon. Nothing here loads the planner."""

from apcd.protocol.agent import Agent
from apcd.protocol.bus import Bus
from apcd.protocol.conformance import check_devices
from apcd.protocol.control import ControlClient
from apcd.protocol.device import BellState, CreateRequest, Device, Herald
from apcd.protocol.errors import BusError, DeviceError, NoAnswerError, RefusedError
from apcd.protocol.messages import Delivered, Instruction, PlanUpdate, Telemetry
from apcd.protocol.node import Node
from apcd.protocol.node_state import Stop
from apcd.protocol.pairs import Pair
from apcd.protocol.publisher import TelemetryPublisher
from apcd.protocol.runtime.settings import NodeSettings
from apcd.protocol.subscriber import PlanSubscriber

__all__ = [
    "Agent",
    "BellState",
    "Bus",
    "BusError",
    "ControlClient",
    "CreateRequest",
    "Delivered",
    "Device",
    "DeviceError",
    "Herald",
    "Instruction",
    "NoAnswerError",
    "Node",
    "NodeSettings",
    "Pair",
    "PlanSubscriber",
    "PlanUpdate",
    "RefusedError",
    "Stop",
    "Telemetry",
    "TelemetryPublisher",
    "check_devices",
]
