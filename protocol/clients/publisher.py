"""Sending telemetry from ordinary blocking code."""

import atexit
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

from apcd.protocol.clients.outbox import Letter, Outbox
from apcd.protocol.errors import MalformedError, NoAnswerError
from apcd.protocol.sockets.bus import Bus
from apcd.protocol.wire.framing import decode_delivered, decode_telemetry, encode, topic
from apcd.protocol.wire.messages import WIRE_VERSION


class TelemetryPublisher:
    """Sends link values, and raises rather than lose the newest of any metric. Threads may share it.

    The first ``send`` waits for the daemon. Later ones are queued, also while the daemon restarts, and
    wait only if the queue is full. ``close`` waits for the queue to empty, and runs at exit if need be.
    Each wait ends in ``NoAnswerError`` after ``timeout_s``.
    """

    def __init__(self, bus: Bus | None = None, *, timeout_s: float = 5.0) -> None:
        self._outbox = Outbox(bus or Bus(), timeout_s)
        atexit.register(self.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            self.close()
        except NoAnswerError:
            if failure is None:
                raise

    def send(self, link: str, /, *, ts: float | None = None, **values: Any) -> None:
        """Send any of ``loss_db``, ``f0``, ``bell``, ``p1``, ``p2``, ``p_meas``, ``t2_s`` and ``up``.

        ``f0_sd`` is the standard error of the fidelity. ``counts`` or QBERs can replace ``f0``, and
        ``attempts`` with ``heralds`` that of ``loss_db``. On a single-click link, ``alpha`` is the setting
        at which they were measured. ``ts`` is when, in Unix seconds. NumPy values are fine.
        """
        self._outbox.put(_letter("telemetry", "link", link, values, ts))

    def send_node(self, node: str, /, *, ts: float | None = None, **values: Any) -> None:
        """Send any of ``p1``, ``p2``, ``p_meas`` and ``t2_s``, for every link end at a node."""
        self._outbox.put(_letter("telemetry", "node", node, values, ts))

    def send_delivered(
        self,
        path: str,
        /,
        *,
        steps_version: int,
        seconds: float,
        pairs: int,
        counts: Mapping[str, Sequence[int]] | None = None,
        ts: float | None = None,
    ) -> None:
        """Report that a path's steps delivered ``pairs`` in ``seconds`` of its own turns.

        ``counts`` has ``(same, total)`` for any of the bases ``"xx"``, ``"yy"`` and ``"zz"``.
        """
        report = {"steps_version": steps_version, "seconds": seconds, "pairs": pairs}
        self._outbox.put(
            _letter("delivered", "path", path, report | ({"counts": counts} if counts else {}), ts)
        )

    def close(self) -> None:
        atexit.unregister(self.close)
        self._outbox.close()


def _letter(
    kind: Literal["telemetry", "delivered"], key: str, name: str, values: Mapping[str, Any], ts: float | None
) -> Letter:
    """The message, checked as the daemon will check it."""
    fields = {"v": WIRE_VERSION, key: name, **values} | ({} if ts is None else {"ts": ts})
    try:
        frames = [topic(kind, name), encode(fields)]
        (decode_telemetry if kind == "telemetry" else decode_delivered)(frames)
    except (MalformedError, TypeError, OverflowError) as error:
        raise MalformedError(f"{kind} for {name!r}: {error}") from None
    # Counts add to the earlier ones, so they must not be sent twice.
    adds_up = kind == "delivered" or not values.keys().isdisjoint(("counts", "heralds", "probe"))
    return Letter(frames[0], frames[1], None if adds_up else (key, name, *values))
