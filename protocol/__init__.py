"""What a lab's own programs import to talk to a daemon. Nothing here loads the planner."""

from apcd.protocol.agent import Agent
from apcd.protocol.bus import Bus
from apcd.protocol.control import ControlClient
from apcd.protocol.errors import BusError, NoAnswerError, RefusedError
from apcd.protocol.messages import Delivered, Instruction, PlanUpdate, Telemetry
from apcd.protocol.node_state import Stop
from apcd.protocol.publisher import TelemetryPublisher
from apcd.protocol.subscriber import PlanSubscriber

__all__ = [
    "Agent",
    "Bus",
    "BusError",
    "ControlClient",
    "Delivered",
    "Instruction",
    "NoAnswerError",
    "PlanSubscriber",
    "PlanUpdate",
    "RefusedError",
    "Stop",
    "Telemetry",
    "TelemetryPublisher",
]
