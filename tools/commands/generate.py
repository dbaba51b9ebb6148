"""``apcd generate``"""

import sys
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Annotated, Any

import typer
from msgspec import structs

from apcd.config import load_config
from apcd.errors import InputError
from apcd.terminal import printable
from apcd.tools.commands.progress import progress_bar
from apcd.tools.logs.times.column import LATEST
from apcd.tools.traces.synthetic import DEFAULT_START, Scenario, generate
from apcd.trace_file import header_line, sample_line

_USUAL = Scenario()
_LINES_AT_ONCE = 4096  # Telling the bar of each line would slow the writing.


def _effect(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Effects (0 turns one off)")


def command(
    config: Annotated[Path, typer.Argument(help="The config whose links drift.")],
    out: Annotated[Path | None, typer.Option("--out", "-o", help="A new file. Default: stdout.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite the file.")] = False,
    seed: Annotated[int, typer.Option(help="The same seed gives the same trace.")] = _USUAL.seed,
    duration_s: Annotated[float, typer.Option(help="The length of the trace.")] = _USUAL.day_s,
    interval_s: Annotated[float, typer.Option(help="Between two samples of a link.")] = _USUAL.interval_s,
    start: Annotated[float, typer.Option(min=0, max=LATEST, help="In Unix seconds.")] = DEFAULT_START,
    drift: Annotated[float, _effect("The size of the random walk: 0.2 is about 20%.")] = _USUAL.drift,
    drift_time_s: Annotated[float, _effect("How long the random walk remembers.")] = _USUAL.drift_time_s,
    daily: Annotated[float, _effect("The amplitude of the daily cycle.")] = _USUAL.daily,
    day_s: Annotated[float, _effect("The length of a day.")] = _USUAL.day_s,
    steps_per_day: Annotated[float, _effect("Sudden changes of each metric.")] = _USUAL.steps_per_day,
    step: Annotated[float, _effect("The size of a sudden change.")] = _USUAL.step,
    outages_per_day: Annotated[float, _effect("Of each link.")] = _USUAL.outages_per_day,
    outage_s: Annotated[float, _effect("The mean length of an outage.")] = _USUAL.outage_s,
    noise: Annotated[float, _effect("The standard error of a measured fidelity.")] = _USUAL.noise,
    shots: Annotated[int, _effect("Estimate each fidelity from this many pairs, in place of --noise.")] = 0,
    counts: Annotated[
        bool, typer.Option("--counts", help="Write those pairs as counts in three bases.")
    ] = False,
) -> None:
    """Write a synthetic trace: drift, a daily cycle, steps, outages and measurement noise."""
    given = locals()
    scenario = Scenario(**{field.name: given[field.name] for field in structs.fields(Scenario)})
    links = load_config(config).network.links.values()
    header = header_line(synthetic=True, scenario=scenario)
    lines = chain([header], map(sample_line, generate(links, scenario, start)))
    if out is None or str(out) == "-":
        sys.stdout.buffer.writelines(lines)
        return
    count = _write(out, lines, len(links) * (duration_s / interval_s + 1), overwrite=force)
    print(f"Wrote {count - 1:,} synthetic samples to {printable(str(out))}")


def _write(file: Path, lines: Iterator[bytes], expected: float, *, overwrite: bool) -> int:
    count = 0
    try:
        with file.open("wb" if overwrite else "xb") as stream, progress_bar("Writing", expected) as advance:
            while batch := list(islice(lines, _LINES_AT_ONCE)):
                stream.write(b"".join(batch))
                count += len(batch)
                advance(len(batch))
    except FileExistsError:
        raise InputError(f"{file} exists: choose another name, or give --force") from None
    except OSError as error:
        raise InputError(f"{file}: cannot be written: {error.strerror}") from None
    return count
