"""What a daemon made of the samples that were sent. Telemetry has no reply, so its status must tell."""

import time
from collections import Counter
from collections.abc import Callable

from apcd.errors import ApcdError
from apcd.protocol.plans.words import counted
from apcd.protocol.wire.replies import Status

_POLL_S = 0.02  # Each poll costs the daemon a status.
_STANDSTILL_S = 1.5  # Longer than the daemon holds back what is over its rate limit.
_LATE = "it has values that are as new, or newer (--speed plays a log as if it were new)"


def receipt(before: Status, status: Callable[[], Status], sent: Counter[str]) -> str | None:
    """Says how many samples were ignored, and raises if any was refused. ``sent`` counts them by name.

    The counters are of all senders. If others sent too, only a problem with one of the names counts.
    """
    seen, moved_at, count = 0, time.monotonic(), sent.total()
    while (after := status()).epoch == before.epoch:
        taken, ignored, refused = (
            after.counters[key] - before.counters[key]
            for key in ("samples_taken", "samples_ignored", "samples_refused")
        )
        if (total := taken + ignored + refused) > seen:
            seen, moved_at = total, time.monotonic()
        if total >= count or time.monotonic() > moved_at + _STANDSTILL_S:
            why = "; ".join(one for one in after.problems if any(_names(one, name) for name in sent))
            share = f"{min(refused or ignored, count):,} of {counted(count, 'sample')}"
            if refused and (why or total <= count):
                raise ApcdError(f"the daemon refused {share}: {why or 'its log has the cause'}")
            if ignored and (why or total <= count):
                return f"the daemon ignored {share}: {why or _LATE}"
            break
        time.sleep(_POLL_S)
    return None


def _names(problem: str, name: str) -> bool:
    return any(f"{start}{name}{end}" in problem for start in " /" for end in (": ", " (some): "))
