"""What the lines above a table say about its time zone."""

import re
from collections.abc import Iterator
from datetime import UTC
from typing import NamedTuple

from apcd.tools.logs.text.dates import ZONE_IN_TEXT, find_zone, stated_zone
from apcd.tools.logs.text.lines import tidy

_ABOUT_TIMES = re.compile(r"(?i)\b(time(s|stamps?| ?zone)?|tz|(uhr)?zeit(en|zone)?|clocks?|utc offset)\b")
_AFTER_A_CLOCK = re.compile(r"(?i)\d:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[ap]m)? ?\(?(\S.*)")
_ZONE_IN_WORDS = re.compile(
    r"(?i)\b(?:time[ _]?zone|tz)\b[ :=]+(\S.*)|\btimes are (?:in )?((?:\w+ ){1,3}time)\b"
)
_DENIAL = re.compile(r"(?i)\b(not|from|except|behind|ahead|nicht)\b")


class TitleZone(NamedTuple):
    written: str
    is_certain: bool
    """Whether it is one known zone, and is said of the table's times."""


def title_zone(title: str) -> TitleZone | None:
    mentions = [mention for line in title.splitlines() for mention in _mentions(tidy(line))]
    mentions = [mention for mention in mentions if mention.is_certain] or mentions
    zones = {find_zone(mention.written) or mention.written: mention for mention in mentions}
    if len(zones) > 1:
        return TitleZone(" and ".join(mention.written for mention in zones.values()), False)
    return next(iter(zones.values()), None)


def _mentions(line: str) -> Iterator[TitleZone]:
    zone = stated_zone(line)
    after_clock = _AFTER_A_CLOCK.search(line)
    own = after_clock and ZONE_IN_TEXT.match(after_clock[1])
    if own and zone in (None, own[0]):
        # The zone in which a file was exported need not be that of its rows.
        if find_zone(own[0]) is not UTC:
            yield TitleZone(own[0], False)
    elif not zone:
        if words := _ZONE_IN_WORDS.search(line):
            written = (words[1] or words[2]).strip()
            yield TitleZone(written, bool(find_zone(written)))
    elif _ABOUT_TIMES.search(line) or line.strip("#/%()[] ") == zone:
        named = {find_zone(match[0]) for match in ZONE_IN_TEXT.finditer(line)} - {None}
        yield TitleZone(zone, len(named) == 1 and bool(find_zone(zone)) and not _DENIAL.search(line))
    elif zone[0].isalpha() and not zone.replace(" ", "").isalpha():  # WEST or -1550 may be anything.
        yield TitleZone(zone, False)
