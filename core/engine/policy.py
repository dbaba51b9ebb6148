"""When to re-plan."""

from apcd.core.checked import Checked, PositiveSeconds


class ReplanPolicy(Checked, frozen=True, kw_only=True):
    """The ``[replan]`` table."""

    interval_s: PositiveSeconds | None = None
    cron: str | None = None
