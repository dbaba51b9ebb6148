"""What a daemon made of the samples that were sent. Telemetry has no reply, so its status must tell."""

import time
from collections.abc import Callable, Collection
from typing import NamedTuple

from apcd.protocol.replies import Status

_POLL_S = 0.02
_STANDSTILL_S = 1.5  # Longer than the daemon holds back what is over its rate limit.


class Receipt(NamedTuple):
    refused: int = 0
    ignored: int = 0
    problems: tuple[str, ...] = ()
    """Those of the daemon's that name a link or node which was sent."""


def receipt(before: Status, status: Callable[[], Status], sent: int, names: Collection[str]) -> Receipt:
    """The counters are of all senders. If others sent too, only a problem with one of ``names`` counts."""
    seen, moved_at = 0, time.monotonic()
    while (after := status()).epoch == before.epoch:
        taken, ignored, refused = (
            after.counters[key] - before.counters[key]
            for key in ("samples_taken", "samples_ignored", "samples_refused")
        )
        if (total := taken + ignored + refused) > seen:
            seen, moved_at = total, time.monotonic()
        if total >= sent or time.monotonic() > moved_at + _STANDSTILL_S:
            problems = tuple(one for one in after.problems if any(_names(one, name) for name in names))
            return Receipt(refused, ignored, problems) if problems or total <= sent else Receipt()
        time.sleep(_POLL_S)
    return Receipt()


def _names(problem: str, name: str) -> bool:
    return any(f"{start}{name}{end}" in problem for start in " /" for end in (": ", " (some): "))
