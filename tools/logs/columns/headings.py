"""What the name of a column says that it holds."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import TypeVar

from apcd.errors import InputError, suggestion
from apcd.tools.logs.columns.link_names import LinkNames
from apcd.tools.logs.columns.quantities import (
    QUANTITIES,
    UP,
    WORD,
    Quantity,
    find_quantity,
    find_unit,
    squash,
)
from apcd.tools.logs.text.dates import ZONE_IN_TEXT, stated_zone
from apcd.tools.logs.text.lines import tidy
from apcd.tools.logs.text.notes import quoted
from apcd.tools.logs.text.options import METRIC_HELP, LogOptions

MAX_COLUMNS = 20_000
TIME_PARTS = ("year", "month", "hour", "minute", "second", "am_pm", "zone")

_ROLE_SPELLINGS = {
    "time": "ts t timestamp date datetime dateandtime day clock timeofday epoch unix unixtime unixtimestamp "
    "epochtime utc localtime elapsed elapsedtime mjd when datum zeit uhrzeit zeitstempel heure fecha hora",
    "link": "linkname linkid channel edge rid",
    "node": "nodename nodeid",
    "metric": "parameter param quantity variable measurement field key eventtype",
    "value": "val reading",
    "unit": "units",
    "basis": "measurementbasis",
    "tags": "labels",
}
_ROLES = {name: role for role, others in _ROLE_SPELLINGS.items() for name in (role, *others.split())}
_TITLE_FILLER = {"time", "times", "rate", "rates", "history", "log", "values", "measured", "daily", "in"}
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_TIME_WITH_SUFFIX = re.compile(r"(.*?[^\s_/.,])(?:[\s_]++in)?[\s_/.,]++([^\s_/.,]+)")
_TIME_FORMAT = re.compile(r"(?i)(yy|dd|mm|hh|ss|[-/.,: tzf])+")
_POWER_OF_TEN = re.compile(r"(?<![^\W_x])(10 ?(\^|\*\*)?-|10(\^|\*\*)|1[eE][-+]?)\d+")
_IDLE_WORDS = {"", "z", "iso", "iso8601", "unix", "epoch", "local"}
_MAX_WORDS = 16
_PUNCTUATION = " \t_-./:,()[]<>⟨⟩〈〉√"
_LABELLED = re.compile(r"(?:\w+\.(?=[a-z]))?([^{]*?) ?(\{.*[=:].*\}|,\w+=.*)")
_LABEL = re.compile(r'(\w+) ?[=:] ?"?([^",{}]+)')


_Choice = TypeVar("_Choice")


@dataclass(frozen=True)
class Meaning:
    role: str | None = None
    """One of ``_ROLE_SPELLINGS``, ignore or one of ``TIME_PARTS``. A measurement has none."""
    quantity: Quantity | None = None
    link: str | None = None
    """Or from a label, and still unchecked, ``link/NAME`` or ``node/NAME``. No link's name has a slash."""
    unit: str | None = None
    """As ``find_unit`` names it, or else as written."""
    unit_is_certain: bool = False
    """Whether an option gave it."""
    zone: str | None = None
    """Of a time, as written. It may be a remark that is no zone at all."""
    is_mapped: bool = False
    link_is_guess: bool = False
    """Whether part of the heading is taken as a link only because there is no config to check it."""

    @property
    def is_unknown(self) -> bool:
        is_stated = (self.quantity or self.link) and not self.link_is_guess
        return not (self.role or self.is_mapped or is_stated)


class Headings:
    """Reads headings, with the user's options taking precedence."""

    def __init__(self, options: LogOptions, links: LinkNames) -> None:
        self.links = links
        self._mapped = {_key(column): self._target(text) for column, text in options.map.items()}
        self._units = {_key(column): _known_unit(unit) for column, unit in options.unit.items()}
        self._unused = {
            (option, _key(column)): column
            for option, given in (("--map", options.map), ("--unit", options.unit))
            for column in given
        }
        self._metric = _metric(options.metric, "--metric") if options.metric else None
        self.shared_metric = lru_cache(maxsize=16)(self._shared_metric)
        self._read = lru_cache(maxsize=2 * MAX_COLUMNS)(self._read_heading)

    def meaning(self, heading: str, number: int = 0, title: str = "") -> Meaning:
        """``number`` counts columns from 1. The title may say what columns named after links hold."""
        if number > MAX_COLUMNS:
            raise InputError(f"has more than {MAX_COLUMNS:,} columns, which is the limit")
        name, labels = split_labels(heading)
        keys, meaning = [f"#{number}", _key(heading), _key(name)], self._read(name)
        if mapped := self._choose("--map", self._mapped, keys):
            meaning = replace(
                mapped,
                is_mapped=True,
                quantity=mapped.quantity or (None if mapped.role else meaning.quantity),
                link=mapped.link or (None if meaning.link_is_guess else meaning.link),
                unit=(mapped.role == meaning.role == "time" and meaning.unit)
                or _stated_unit(name)
                or mapped.unit,
                zone=(meaning.zone or stated_zone(tidy(heading))) if mapped.role == "time" else None,
            )
        if labels and meaning.role in (None, "value"):
            meaning = _labelled(meaning, name, labels)
        is_bare = meaning.role == "value" or (meaning.role is None and meaning.link)
        if is_bare and not meaning.quantity and (shared := self.shared_metric(title)):
            meaning = replace(meaning, role=None, quantity=shared[0], unit=meaning.unit or shared[1])
        keys.append(meaning.quantity.name if meaning.quantity else meaning.role or "")
        if unit := self._choose("--unit", self._units, keys):
            meaning = replace(meaning, unit=unit, unit_is_certain=True)
        return meaning

    def meanings(self, names: Iterable[str | None], title: str = "") -> list[Meaning]:
        return [self.meaning(name or "", number, title) for number, name in enumerate(names, 1)]

    def _shared_metric(self, title: str) -> tuple[Quantity, str | None] | None:
        """What ``--metric``, or else a title such as "T2 times in s", says that the columns hold."""
        stated = {found for line in title.splitlines() if (found := _title_metric(line))}
        titled = stated.pop() if len(stated) == 1 else None
        if self._metric and titled and titled[0] is self._metric[0] and titled[1]:  # It adds the unit.
            return titled
        return self._metric or titled

    def check_options_were_used(self) -> None:
        for (option, _), column in self._unused.items():
            raise InputError(f"{option}: no file has a column {column!r}")

    def _choose(self, option: str, given: dict[str, _Choice], keys: list[str]) -> _Choice | None:
        for key in keys:
            self._unused.pop((option, key), None)
        return next((given[key] for key in keys if key in given), None)

    def _target(self, text: str) -> Meaning:
        link, slash, metric = text.rpartition("/")
        if not slash and text in (*_ROLE_SPELLINGS, *TIME_PARTS, "ignore"):
            return Meaning(role=text)
        if not metric or (not slash and not find_quantity(text) and self.links.stated(text)):
            return Meaning(link=self.links.require(link or text, "--map"))
        quantity, unit = _metric(metric, "--map")
        return Meaning(
            quantity=quantity, unit=unit, link=self.links.require(link, "--map") if slash else None
        )

    def _read_heading(self, heading: str) -> Meaning:
        text = tidy(heading)
        if time := _time(text):
            return time
        bare, remarks = _without_remarks(text)
        if role := _ROLES.get(squash(bare)):
            return Meaning(role=role, unit=find_unit(" ".join(remarks)) or " ".join(remarks) or None)
        if link := self.links.stated(heading):
            return Meaning(link=link)
        units = {unit for remark in remarks if (unit := find_unit(remark))}
        rest = _BRACKETS.sub(lambda match: " " if find_unit(match[1]) else match[0], text).strip()
        meaning = self._measurement(rest) or Meaning(
            link=self.links.find(rest) if rest else None, link_is_guess=not self.links.stated(rest)
        )
        if not meaning.quantity and (found := find_quantity(bare)):
            return Meaning(quantity=found[0], unit=" ".join(remarks))
        stated = units | ({meaning.unit} if meaning.unit else set())
        return replace(meaning, unit=" and ".join(sorted(stated)) or None)

    def _measurement(self, text: str) -> Meaning | None:
        """Some of the words name a quantity, and the others a link or nothing."""
        for start, end, quantity, unit in named_quantities(text):
            before, after = text[:start].strip(_PUNCTUATION), text[end:].strip(_PUNCTUATION)
            if not before and not after:
                return Meaning(quantity=quantity, unit=unit)
            rest = (text[:start] + text[end:]).strip()
            for name in (rest, rest.strip(" _-./:,"), f"{before} {after}".strip()):
                if link := self.links.stated(name):
                    return Meaning(quantity=quantity, unit=unit, link=link)
            if not (before and after) and "(" not in rest and (link := self.links.find(before or after)):
                return Meaning(quantity=quantity, unit=unit, link=link, link_is_guess=True)
        return None


def _labelled(meaning: Meaning, name: str, labels: dict[str, str]) -> Meaning:
    meaning = Meaning(unit=meaning.unit) if meaning.link_is_guess else meaning
    stem = meaning.quantity.name if meaning.quantity else name
    if "basis" in labels and (found := find_quantity(f"{stem} {labels['basis']}")):
        meaning = replace(meaning, quantity=found[0])
    owner = next((f"{kind}/{labels[kind]}" for kind in ("link", "node") if kind in labels), None)
    return meaning if name and meaning.is_unknown else replace(meaning, link=meaning.link or owner)


def split_labels(heading: str) -> tuple[str, dict[str, str]]:
    """Of a series such as ``f0{link="a-b"}``, ``lab.f0 {link: a-b}`` or ``f0,link=a-b``."""
    if not (match := _LABELLED.fullmatch(tidy(heading))):
        return heading, {}
    pairs = dict(_LABEL.findall(match[2].replace("\\", "")))
    labels = {_ROLES.get(squash(key), key): value for key, value in pairs.items()} | pairs
    return match[1] or labels.get("__name__", ""), labels


def named_quantities(text: str) -> Iterator[tuple[int, int, Quantity, str | None]]:
    """The start, end, quantity and unit of each run of words that names a quantity, the longest first."""
    words = list(WORD.finditer(text))[:_MAX_WORDS]
    spans = [(first.start(), last.end()) for first, last in combinations_with_replacement(words, 2)]
    for start, end in sorted(spans, key=lambda span: span[0] - span[1]):
        if found := find_quantity(text[start:end]):
            yield start, end, *found


def bare_name(heading: str) -> str:
    """Squashed, and without remarks in brackets or a zone at its end."""
    name = _without_remarks(tidy(heading))[0]
    return squash(ZONE_IN_TEXT.sub(lambda zone: "" if zone.start() else zone[0], name))


def _key(column: str) -> str:
    return " ".join(tidy(column).casefold().split())


def _without_remarks(text: str) -> tuple[str, list[str]]:
    remarks = [remark.strip() for remark in _BRACKETS.findall(text) if remark.strip(" -")]
    return _BRACKETS.sub(" ", text).strip(), remarks


def _time(text: str) -> Meaning | None:
    """A name for the time, perhaps with a unit, a zone and a format, in brackets or not."""
    name, remarks = _without_remarks(ZONE_IN_TEXT.sub(" ", text))
    zone = stated_zone(text)
    name = name.strip(_PUNCTUATION).removesuffix(" in")
    suffixed = _TIME_WITH_SUFFIX.fullmatch(name)
    if suffixed and (find_unit(suffixed[2]) or squash(suffixed[2]) in _IDLE_WORDS) and _is_time(suffixed[1]):
        name, remarks = suffixed[1], [suffixed[2], *remarks]
    if not (_is_time(name) or (not name and squash(text).startswith("utc"))):
        return None
    unit = "mjd" if squash(name) == "mjd" else next(filter(None, map(find_unit, remarks)), None)
    unknown = [
        r for r in remarks if not (find_unit(r) or squash(r) in _IDLE_WORDS or _TIME_FORMAT.fullmatch(r))
    ]
    return Meaning(role="time", unit=unit, zone=zone or " ".join(unknown) or None)


def _is_time(name: str) -> bool:
    return _ROLES.get(squash(name)) == "time"


def _stated_unit(heading: str) -> str | None:
    """Of a heading that is otherwise unknown, such as ``Kohärenz [ms]`` or ``tau_us``."""
    text = tidy(heading)
    if factor := _POWER_OF_TEN.search(text):
        return text[factor.start() :].strip(_PUNCTUATION)  # Not a known unit, whatever it ends in.
    words = WORD.findall(text)
    candidates = [*_BRACKETS.findall(text), *(word for word in words[1:][-1:] if not word.isdigit())]
    return next(filter(None, map(find_unit, candidates)), None)


def _title_metric(line: str) -> tuple[Quantity, str | None] | None:
    words = WORD.findall(tidy(line))
    found = find_quantity("".join(word for word in words if word.casefold() not in _TITLE_FILLER))
    found = found or find_quantity(line)
    return found if found and found[0] is not UP else None


def _metric(text: str, option: str) -> tuple[Quantity, str | None]:
    if not (found := find_quantity(text)):
        hint = suggestion(text, (quantity.name for quantity in QUANTITIES)) or "."
        raise InputError(f"{option}: {quoted(text)} is not a metric{hint} {METRIC_HELP}")
    return found


def _known_unit(text: str) -> str:
    if unit := find_unit(text):
        return unit
    raise InputError(
        f"--unit: {quoted(text)} is not one of fraction, %, ppm, dB, s, ms, us, ns, "
        "or for a time also min, h, days, excel, mjd, labview"
    )
