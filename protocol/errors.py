"""What can go wrong between a program and a daemon."""

from typing import Literal

from apcd.errors import ExplainedError

ErrorCode = Literal[
    "invalid", "forbidden", "busy", "rejoin", "superseded", "failed",
    "unsupported", "no_time", "no_resources", "timeout", "rejected",
]  # fmt: skip
"""The second line is a job's: no plan meets it, or none in time, or none beside others; or it ended so."""


class BusError(ExplainedError):
    """A failure whose message names the cause."""


class MalformedError(BusError, ValueError):
    """A message that breaks the wire format or its limits."""


class NoAnswerError(BusError, TimeoutError):
    """The daemon did not answer in time."""


class ListenError(BusError):
    """A node cannot have its address now, as before the network is up."""


class DeviceError(Exception):
    """A node's device raised, hung, or returned something that it must not."""


class RefusedError(BusError):
    """The daemon answered with an error."""

    def __init__(self, message: str, code: ErrorCode = "invalid") -> None:
        super().__init__(message)
        self.code = code
