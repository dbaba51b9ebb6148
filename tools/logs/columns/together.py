"""Values that only mean something together: figures by basis, attempts with heralds, and errors."""

import re
from typing import Any

from apcd.core.belief.counts import BASES
from apcd.core.engine.estimation.sample import checked_sample
from apcd.errors import InputError
from apcd.protocol.wire.messages import QBERS
from apcd.tools.logs.columns.quantities import COINCIDENCES
from apcd.tools.logs.text.notes import Notes


def join_parts(line: int, values: dict[str, Any], named: set[str], notes: Notes) -> None:
    """Make telemetry of the parts in one row. ``named`` gathers the QBERs that its link has by basis."""
    counts, stated_sd = _counts(line, values, notes), values.pop("error_rate_sd", None)
    signed = {key: values.pop(basis) for key, basis in zip(QBERS, BASES, strict=True) if basis in values}
    rates = _qbers(values, named, notes)
    ways = [  # To the raw pair, of which the first says most.
        counts if len(counts.get("counts", ())) == len(BASES) else {},
        {"bell": values.pop("bell"), "as_measured": True} if "bell" in values else {},
        {"f0": values.pop("f0")} if "f0" in values else {},
        counts,
        signed and signed | {"as_measured": True},
        rates | ({"f0_sd": round(1.5 * stated_sd, 15)} if rates and stated_sd else {}),
        {"bell": [1.0 - (z := values.pop("phase_error")), 0.0, 0.0, z]} if "phase_error" in values else {},
    ]
    best = next(filter(None, ways), {})
    if any(way and way is not best for way in ways):
        notes.remark(f"where a row describes the raw pair in several ways, {next(iter(best))} is taken")
    if not best or "counts" in best:
        values.pop("f0_sd", None)
    values |= best
    heralds: dict[str, Any] = {key: values.pop(key) for key in ("attempts", "heralds") if key in values}
    if len(heralds) == 1:
        notes.remark("attempts and heralds go together, so one without the other is skipped")
    elif heralds and heralds["attempts"] and _is_valid(line, heralds, notes):
        values.pop("loss_db", None)
        values.update(heralds)
    if not (best or "heralds" in values):
        values.pop("alpha", None)


def _counts(line: int, values: dict[str, Any], notes: Notes) -> dict[str, Any]:
    counts = {basis: values.pop(key) for basis in BASES if (key := f"counts_{basis}") in values}
    for basis in BASES:
        pair = [values.pop(f"{basis}_{part}", None) for part in ("same", "total")]
        table = [values.pop(key) for key in COINCIDENCES[basis].split() if key in values]
        if pair != [None, None]:
            counts[basis] = pair
        elif len(table) == 4:
            counts[basis] = [table[0] + table[-1], sum(table)]
        elif table:
            notes.skip(line, "cell", f"coincidences need all of {COINCIDENCES[basis].upper()}")
    is_valid = counts and _is_valid(line, {"counts": counts}, notes)
    return {"counts": counts, "as_measured": True} if is_valid else {}


def _qbers(values: dict[str, Any], named: set[str], notes: Notes) -> dict[str, Any]:
    rates = {key: values.pop(key) for key in QBERS if key in values}
    named.update(rates)
    if (bare := values.pop("error_rate", None)) is None:
        return rates
    if "qber_z" in named:
        notes.lose("the QBER or visibility of no basis", "it may be X's or a mean (see --map COLUMN=qber_x)")
        return rates
    whose = "Z" if named else "both Z and X"
    notes.remark(f"a QBER or visibility of no basis is read as that of {whose} (see --map COLUMN=qber_z)")
    return rates | dict.fromkeys(["qber_z"] if named else ["qber_x", "qber_z"], bare)


def _is_valid(line: int, values: dict[str, Any], notes: Notes) -> bool:
    try:
        checked_sample(values)
    except InputError as error:
        notes.skip(line, "cell", re.sub(r"\d+", "N", str(error)))
        return False
    return True
