"""Every kind of problem, in the order of their rank, with its words."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from apcd.protocol.wire.replies import About, Problem, Severity


class Kind(NamedTuple):
    """In its words, ``{0}`` is the subject and ``{1}`` the detail."""

    severity: Severity | Literal["by_use"]
    """``by_use`` is critical if a path needs the subject."""
    line: str
    """In ``Status.problems``. A NUL parts what a kind's subjects share from what is said of each."""
    sentence: str = ""
    """Without it, the line serves."""

    def problem(
        self, kind: str, name: str, detail: str, users: Mapping[tuple[str, str], list[str]]
    ) -> Problem:
        about = _ABOUT.get(kind.partition("_")[0], "daemon")
        paths = tuple(users.get((about, name), ()))
        severity = ("critical" if paths else "warning") if self.severity == "by_use" else self.severity
        words = (self.sentence or self.line.replace("\0", "")).format(name, detail)
        sentence = f"{words[0].upper()}{words[1:]}."
        return Problem(kind, severity, about, name, sentence, detail, paths)


_ABOUT: dict[str, About] = {
    "path": "path", "request": "path", "link": "link", "node": "node", "telemetry": "telemetry",
}  # fmt: skip

MISTAKES = {
    "an instrument has stopped": "instrument_stopped",
    "a sender's clock has stepped back": "clock_stepped",
    "two senders disagree": "senders_disagree",
    "a value seems to be in the wrong unit": "wrong_unit",
}
"""Those of telemetry's senders, by the engine's words."""

KINDS = {
    "not_saved": Kind("critical", "the state cannot be saved: {1}"),
    "hung": Kind("critical", "the {0} has been at one piece of work for over {1}"),
    "state_lost": Kind("critical", "state was lost, so agents are held idle for another {1}"),
    "compiling": Kind(
        "warning", "the planner is being compiled, so the stored plans hold and telemetry waits"
    ),
    "link_down": Kind("by_use", "link down: \0{0}", "link {0} is down"),
    "link_dark": Kind(
        "by_use",
        "link dark, as its heralds have stopped: \0{0}",
        "link {0} is dark: its heralds have stopped",
    ),
    "node_fault": Kind("by_use", "node {0!r} has stopped: {1}", "node {0} has stopped: {1}"),
    "node_silent": Kind("by_use", "silent agent: \0{0}", "node {0} no longer answers"),
    "node_left": Kind(
        "by_use", "agent has left: \0{0}", "node {0} was shut down: start it, or pause or forget it"
    ),
    "node_refuses": Kind("by_use", "agent refuses a plan in force: \0{0}", "node {0} cannot run {1}"),
    "node_waits": Kind("by_use", "node waits for a peer: \0{0} for {1}", "node {0} cannot reach {1}"),
    "path_stopped": Kind("critical", "target out of reach: \0{0}", "path {0} is stopped: {1}"),
    "path_awaits_plan": Kind(
        "critical", "below target until the nodes take a newer plan: \0{0}", "path {0} is stopped: {1}"
    ),
    "path_not_running": Kind("critical", "not running: \0{0}", "path {0} delivers nothing: {1}"),
    "path_below_target": Kind(
        "critical", "measured below its target: \0{0}", "the pairs of path {0} are measured at {1}"
    ),
    "request_unfit": Kind("critical", "request {0!r}, from run time, does not fit the config: {1}"),
    "reload_failed": Kind("warning", "the last reload failed, so an older config is running: {1}"),
    "store_damaged": Kind("warning", "the store was damaged, and is kept as {1}"),
    "not_recorded": Kind("warning", "the recording cannot be written: {1}"),
    "internal_errors": Kind("warning", "internal errors, which the log describes: {1}"),
    "path_blocked": Kind(
        "warning", "a newer plan is blocked: \0{0}", "a newer plan for path {0} is blocked by {1}"
    ),
    "path_slow": Kind(
        "warning",
        "delivers under half of its predicted rate: \0{0}",
        "path {0} delivers under half of its predicted rate",
    ),
    "path_unreported": Kind(
        "warning",
        "no report has come of the plan in force: \0{0}",
        "the nodes of path {0} have reported no pairs since its plan changed",
    ),
    "path_far_slower": Kind(
        "warning",
        "over ten times slower than the config describes: \0{0}",
        "path {0} is over ten times slower than the config describes",
    ),
    "path_on_trial": Kind(
        "warning",
        "on trial, as nothing else can measure its links: \0{0}",
        "path {0} may be below its target: it runs only to find out whether its links have recovered",
    ),
    "path_without_cutoffs": Kind(
        "warning",
        "cut-offs let no pair through, so plans do without: \0{0}",
        "path {0} runs without cut-offs, because they let no pair through",
    ),
    "link_faint": Kind(
        "warning",
        "heralds come over ten times less often than the config describes: \0{0}",
        "link {0} heralds over ten times less often than the config describes",
    ),
    "telemetry_refused": Kind("warning", "telemetry is refused: \0{0}: {1}"),
    **{f"link_{kind}": Kind("warning", words + ": \0{0}: {1}") for words, kind in MISTAKES.items()},
    **{f"node_{kind}": Kind("warning", words + ": \0node {0}: {1}") for words, kind in MISTAKES.items()},
    "link_stale": Kind(
        "warning", "stale telemetry: \0{0}", "link {0} sends no telemetry, so its values may be out of date"
    ),
}
