"""Telemetry beyond the rate limit."""

import time

from apcd.protocol.wire.messages import Telemetry


def source(message: Telemetry) -> str:
    """A key for its link or node. No link's name has a slash."""
    return message.link or f"node/{message.node}"


class Excess:
    """Keeps the newest sample of each link and set of metrics, so that the limit never costs it."""

    def __init__(self) -> None:
        self.by_link: dict[str, dict[tuple[object, ...], Telemetry]] = {}

    def keep(self, message: Telemetry) -> bool:
        """Says whether a sample was dropped for it: an earlier one, or itself if it is late."""
        # One without a usable stamp dates from now, so an old stamped one must not take its place.
        is_stamped = message.ts is not None and message.ts <= time.time()
        held, metrics = self.by_link.setdefault(source(message), {}), (is_stamped, *message.values)
        earlier = held.get(metrics)
        if not (earlier and is_stamped and (message.ts or 0.0) <= (earlier.ts or 0.0)):
            held.pop(metrics, None)
            held[metrics] = message
        return earlier is not None

    def take(self, link: str) -> list[Telemetry]:
        """In the order in which they came."""
        return list(self.by_link.pop(link, {}).values())
