"""Lines of labelled series: InfluxDB's line protocol, and Prometheus's text format."""

import re
from collections.abc import Iterable, Iterator

from apcd.tools.logs.columns.rows import Header, Row
from apcd.tools.logs.text.notes import Notes

_INFLUX = re.compile(r"([\w.-]+),(\w+=(?:\\.|[^\s\\])+) (\w+=.*?)(?: (\d+))?\s*")
_PROMETHEUS = re.compile(r"([\w:]+)\{(\w+=.*)\} ([-+.\w]+)(?: (\d+))?\s*")
_FIELD = re.compile(r'(\w+)=(?:"([^"]*)"|(\d+)[iu]|([^,]*))')


def series_rows(lines: Iterable[str], notes: Notes) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if match := _INFLUX.fullmatch(line) or _PROMETHEUS.fullmatch(line):
            name, labels, values, ts = match.groups()
            fields = {key: "".join(forms) for key, *forms in _FIELD.findall(values)} or {"value": values}
            record = {f"{name if key == 'value' else key}{{{labels}}}": one for key, one in fields.items()}
            record |= {"ts": ts} if ts else {}
            yield number, Header(tuple(record)), list(record.values())
        elif line.strip() and not line.startswith("#"):
            notes.skip(number, "row", "not a series with labels and a value", line.strip())
