"""What an application asks of its qubits, checked before the device sees it."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import msgspec

from apcd.protocol.runtime.device import Axis, Device


def turns_to_z(vector: object) -> list[tuple[Axis, float]]:
    """The turns after which a measurement along z is one along the vector."""
    try:
        x, y, z = map(float, vector)  # type: ignore[call-overload]
    except (TypeError, ValueError, OverflowError):
        x = y = z = 0.0
    if not 0 < math.hypot(x, y, z) < math.inf:
        raise ValueError(f"an axis is x, y, z or three numbers that are not all 0, not {vector!r:.60}")
    angles: dict[Axis, float] = {"z": math.atan2(y, x), "y": math.atan2(math.hypot(x, y), z)}
    return [(axis, -math.degrees(angle)) for axis, angle in angles.items() if angle]


def checked_arguments(device: Device, name: str, qubits: int, given: Mapping[str, object]) -> dict[str, Any]:
    """As the types that the method names. Only keyword-only ones pass, so none can stand for a qubit."""
    if name not in device.operations:
        known = ", ".join(device.operations) or "none"
        raise ValueError(f"the device declares no operation {name!r:.60}; it has {known}")
    signature = inspect.signature(getattr(device, name), eval_str=True)
    keywords = [
        (one.name, Any if one.annotation is one.empty else one.annotation, None)
        for one in signature.parameters.values()
        if one.kind is one.KEYWORD_ONLY
    ]
    try:
        checked = msgspec.convert(given, msgspec.defstruct(name, keywords, forbid_unknown_fields=True))
        signature.bind(*range(qubits), **given)
    except (TypeError, ValueError) as error:
        raise ValueError(f"operation {name!r} on {qubits} of the pairs: {error}") from None
    return {key: getattr(checked, key) for key in given}
