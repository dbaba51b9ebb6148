"""What the daemon counts and times."""

from typing import get_args

from prometheus_client import CollectorRegistry, Histogram

from apcd.protocol.wire.jobs import Outcome

COUNTERS = {
    "samples_taken": "Telemetry messages that were applied.",
    "samples_ignored": "Telemetry messages that were late or duplicates.",
    "samples_refused": "Telemetry messages that were malformed, forbidden or over the rate limit.",
    "reports_taken": "Reports of delivered pairs, which also count as samples.",
    "samples_unrecorded": "Telemetry messages that the recording could not keep up with.",
    "requests_answered": "Control requests that succeeded.",
    "requests_refused": "Control requests that got an error.",
    "keys_refused": "Connections whose key is not listed.",
    "searches": "Searches for a plan.",
    "plans_published": "Versions that took force.",
    "plan_changes": "Versions that changed what nodes do.",
    "switches_refused": "Plans that a node refused or did not answer.",
    "jobs_admitted": "Jobs that were admitted.",
    "jobs_refused": "Jobs that could not be met.",
    **{f"jobs_{outcome}": f"Admitted jobs whose outcome was {outcome}." for outcome in get_args(Outcome)},
    "saves_failed": "Writes that did not reach the store.",
    "reloads": "Reloads of the config that succeeded.",
    "reloads_failed": "Reloads that left the old config running.",
    "internal_errors": "Unexpected exceptions, each of which is in the log.",
}

_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 10.0)


class Counters:
    def __init__(self) -> None:
        self.counts = dict.fromkeys(COUNTERS, 0)
        self.registry = CollectorRegistry()
        self.search_seconds = self._histogram("search", "How long a search for a plan took.")
        self.save_seconds = self._histogram("save", "How long a write to the store took.")
        self.loop_lag_seconds = self._histogram("loop_lag", "How late the event loop ran a timer.")

    def _histogram(self, name: str, meaning: str) -> Histogram:
        return Histogram(f"apcd_{name}_seconds", meaning, buckets=_BUCKETS_S, registry=self.registry)
