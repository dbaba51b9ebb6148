"""What the cells of a column look like, as times."""

import re
from collections import Counter
from typing import Literal

from apcd.tools.logs.text.dates import PLAIN_NUMBER, take_apart
from apcd.tools.logs.times.cells import bare_clock, bare_date

Kind = Literal["stamp", "number", "date", "clock", "word", "empty"]
"""From the best to the worst as the only time of a row."""

_JUDGED_CELLS = 50
_DATE_NUMBER = re.compile(r"(?:19|20)\d{6}|[3-6]\d{4}")


def kind_of(filled_cells: list[str]) -> Kind:
    kinds = Counter(map(_kind, filled_cells[:_JUDGED_CELLS]))
    # Full times may begin at midnight, and a count may pass through the numbers that dates have.
    if kinds["stamp"] + kinds["number"] >= kinds["date"] / 2:
        del kinds["date"]
    return kinds.most_common(1)[0][0] if kinds else "empty"


def _kind(cell: str) -> Kind:
    text = bare_clock(cell)
    if PLAIN_NUMBER.fullmatch(text):
        return "date" if _DATE_NUMBER.fullmatch(text) else "number"
    if not any(map(str.isdigit, text)):
        return "word"
    written = take_apart(text)
    if written and not written.date:
        return "clock"
    return "stamp" if (written and written.seconds) or ":" in bare_date(text)[0] else "date"
