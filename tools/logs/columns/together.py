"""Values that only mean something together: counts, attempts with heralds, a fidelity with its error."""

import re
from typing import Any

from apcd.core.belief.counts import BASES
from apcd.core.engine.estimation.sample import PLAIN_KEYS, checked_sample
from apcd.errors import InputError
from apcd.tools.logs.columns.outages import RAW_KEYS
from apcd.tools.logs.text.notes import Notes

_NOT_PARTS = PLAIN_KEYS | RAW_KEYS


def join_parts(line: int, values: dict[str, Any], notes: Notes) -> None:
    """Make telemetry of the parts in one row. Where there are two ways to a metric, counts say more."""
    if _NOT_PARTS.issuperset(values):
        return
    if "bell" in values:
        values.pop("f0", None)  # The weights say more.
    counts = {basis: values.pop(basis) for basis in BASES if basis in values}
    for basis in BASES:
        pair = [values.pop(f"{basis}_{part}", None) for part in ("same", "total")]
        if pair != [None, None]:
            counts[basis] = pair
    heralds: dict[str, Any] = {key: values.pop(key) for key in ("attempts", "heralds") if key in values}
    has_state = "f0" in values or "bell" in values
    if counts and (len(counts) == len(BASES) or not has_state) and _is_valid(line, {"counts": counts}, notes):
        values.pop("f0", None)
        values.pop("bell", None)
        values["counts"], has_state = counts, False
    if len(heralds) == 1:
        notes.remark("attempts and heralds go together, so one without the other is skipped")
    elif heralds and heralds["attempts"] and _is_valid(line, heralds, notes):
        values.pop("loss_db", None)
        values.update(heralds)
    if not has_state:
        values.pop("f0_sd", None)
    if not (has_state or "counts" in values or "heralds" in values):
        values.pop("alpha", None)


def _is_valid(line: int, values: dict[str, Any], notes: Notes) -> bool:
    try:
        checked_sample(values)
    except InputError as error:
        notes.skip(line, "cell", re.sub(r"\d+", "N", str(error)))
        return False
    return True
