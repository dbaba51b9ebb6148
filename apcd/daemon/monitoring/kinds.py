"""Every kind of problem, in the order of their rank, with its words."""

from apcd.core.engine.estimation.senders import Mistake
from apcd.protocol.wire.replies import About

ABOUT: dict[str, About] = {"path": "path", "link": "link", "node": "node", "telemetry": "telemetry"}
"""By a kind's first word. The other kinds are about the daemon."""

# Each has its line in ``Status.problems``, where ``|`` parts a heading from what is said of each subject.
# Its sentence follows, unless the line will do. ``{0}`` is the subject, and ``{1}`` the detail.
CRITICAL: dict[str, tuple[str, ...]] = {
    "not_saved": ("the state cannot be saved: {1}",),
    "hung": ("the {0} has been at one piece of work for over {1}",),
    "state_lost": ("state was lost, so agents are held idle for another {1}",),
    "link_down": ("link down: |{0}", "link {0} is down"),
    "link_dark": ("link dark, as its heralds have stopped: |{0}", "link {0} has stopped heralding"),
    "node_fault": ("node {0!r} has stopped: {1}", "node {0} has stopped: {1}"),
    "node_silent": ("silent agent: |{0}", "node {0} {1}"),
    "node_left": ("agent has left: |{0}", "node {0} was shut down: start it, or else pause or forget it"),
    "node_refuses": ("agent refuses a plan in force: |{0}", "node {0} cannot run {1}"),
    "node_waits": ("node waits for a peer: |{0} for {1}", "node {0} is waiting for {1}"),
    "path_stopped": ("target out of reach: |{0}", "path {0} is stopped: {1}"),
    "path_awaits_plan": ("below target until the nodes take a newer plan: |{0}", "path {0} is stopped: {1}"),
    "path_unplanned": ("no plan yet: |{0}", "path {0} has no plan yet"),
    "path_not_running": ("not running: |{0}", "path {0} delivers nothing: {1}"),
    "path_below_target": ("measured below its target: |{0}", "the pairs of path {0} are measured at {1}"),
    "path_unfit": ("request {0!r}, from run time, does not fit the config: {1}",),
}
"""Those of a link or a node are only warnings while no path needs it."""
KINDS = CRITICAL | {
    "compiling": ("the planner is being compiled, so the stored plans hold and telemetry waits",),
    "reload_failed": ("the last reload failed, so an older config is running: {1}",),
    "store_damaged": ("the store was damaged, and is kept as {1}",),
    "not_recorded": ("the recording cannot be written: {1}",),
    "no_timeline": ("the timeline cannot be written: {1}",),
    "internal_errors": ("internal errors, which the log describes: {1}",),
    "path_blocked": ("a newer plan is blocked: |{0}", "a newer plan for path {0} is blocked by {1}"),
    "path_slow": ("delivers under half of its predicted rate: |{0}",),
    "path_unreported": ("no report has come of the plan in force: |{0}",),
    "path_far_slower": ("over ten times slower than the config describes: |{0}",),
    "path_on_trial": ("on trial, as nothing else can measure its links: |{0}",),
    "path_without_cutoffs": ("cut-offs let no pair through, so plans do without: |{0}",),
    "link_noisy": ("raw pairs are far worse than described: |{0}",),
    "link_faint": ("heralds come over ten times less often than the config describes: |{0}",),
    "telemetry_refused": ("telemetry is refused: |{0}: {1}", "telemetry for {0} is refused: {1}"),
    **{f"link_{kind.name}": (kind.value + ": |{0}: {1}",) for kind in Mistake},
    **{f"node_{kind.name}": (kind.value + ": |node {0}: {1}",) for kind in Mistake},
    "link_stale": ("stale telemetry: |{0}", "link {0} sends no telemetry, so its values may be out of date"),
}
