"""``apcd send``"""

import json
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from apcd.commands.bus_options import with_bus
from apcd.config import load_config
from apcd.core.belief.counts import BASES
from apcd.core.engine.estimation.bases import in_frame, qbers_in
from apcd.core.engine.estimation.sample import SAMPLE_TYPES, checked_node_sample, checked_sample
from apcd.errors import InputError
from apcd.protocol import Bus, BusError, ControlClient, TelemetryPublisher
from apcd.protocol.wire.replies import Status
from apcd.terminal import printable
from apcd.tools.commands.log_options import load_log, print_note, with_log_options
from apcd.tools.commands.progress import progress_bar
from apcd.tools.logs.columns.link_names import LinkNames
from apcd.tools.logs.follow import follow as follow_log
from apcd.tools.logs.log import is_pipe, open_notes
from apcd.tools.logs.text.dates import format_time
from apcd.tools.logs.text.options import LogOptions
from apcd.tools.traces.receipt import receipt
from apcd.tools.traces.sending import Stamps, paced, send_sample
from apcd.trace_file import Sample

_Deliver = Callable[[Sample], None]
_Counts = tuple[int, int] | None


def _value(text: str, *names: str) -> Any:
    return typer.Option(
        *names, help=text, rich_help_panel="Values of one --link or --node", show_default=False
    )


@with_log_options
@with_bus
def command(
    bus: Bus,
    log_options: LogOptions,
    logs: Annotated[
        list[Path] | None, typer.Argument(help="Logs or traces. - is standard input.", show_default=False)
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", envvar="APCD_CONFIG", help="Gives the addresses and the link names."),
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Send the log's newest values, then each row added to it.")
    ] = False,
    speed: Annotated[
        float | None, typer.Option(help="Play the log as if it were new, at its own pace times this.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", "-n", help="Print the samples instead. Needs no daemon.")
    ] = False,
    f0: Annotated[float | None, _value("The fidelity of a raw pair.")] = None,
    bell: Annotated[tuple[float, float, float, float] | None, _value("Its four Bell weights.")] = None,
    loss_db: Annotated[float | None, _value("The loss.")] = None,
    t1_s: Annotated[float | None, _value("The memory's relaxation time.")] = None,
    t2_s: Annotated[float | None, _value("Its coherence time.")] = None,
    p1: Annotated[float | None, _value("The error of a one-qubit gate.")] = None,
    p2: Annotated[float | None, _value("The error of a two-qubit gate.")] = None,
    p_meas: Annotated[float | None, _value("The error of a measurement.")] = None,
    p_meas_0: Annotated[float | None, _value("That of a qubit in 0.")] = None,
    p_meas_1: Annotated[float | None, _value("That of a qubit in 1.")] = None,
    up: Annotated[bool | None, _value("Whether the link works.", "--up/--down")] = None,
    f0_sd: Annotated[float | None, _value("The standard error of the fidelity.")] = None,
    qber_x: Annotated[float | None, _value("In place of --f0: the share of wrong outcomes in X.")] = None,
    qber_y: Annotated[float | None, _value("That in Y.")] = None,
    qber_z: Annotated[float | None, _value("That in Z.")] = None,
    xx: Annotated[
        _Counts, _value("In place of --f0: pairs with equal outcomes in X, and all measured.")
    ] = None,
    yy: Annotated[_Counts, _value("The same in Y.")] = None,
    zz: Annotated[_Counts, _value("The same in Z.")] = None,
    attempts: Annotated[int | None, _value("With --heralds, in place of --loss-db.")] = None,
    heralds: Annotated[int | None, _value("The pairs that those attempts gave.")] = None,
    alpha: Annotated[float | None, _value("The setting at which a single-click link was measured.")] = None,
    attempt_s: Annotated[float | None, _value("The time of one attempt on a link.")] = None,
    delay_s: Annotated[float | None, _value("The time that a node's messages take beyond light.")] = None,
    t_1q_s: Annotated[float | None, _value("The time of a node's one-qubit gate.")] = None,
    t_2q_s: Annotated[float | None, _value("That of its two-qubit gate.")] = None,
    t_meas_s: Annotated[float | None, _value("That of its measurement.")] = None,
    t_store_s: Annotated[float | None, _value("That of moving a qubit into its memory.")] = None,
    node: Annotated[str | None, _value("The values are this node's, not a link's.")] = None,
) -> None:
    """Send telemetry to a daemon: from options, from logs, from a pipe or from a growing log."""
    given = {key: value for key, value in locals().items() if value is not None}
    values = {key: given[key] for key in SAMPLE_TYPES if key in given}
    if counts := {basis: given[basis] for basis in BASES if basis in given}:
        values["counts"] = counts
    if counts or bell:
        values["as_measured"] = True
    if node is not None and (log_options.link or not values):
        raise InputError("--node takes the place of --link, as in --node b --t2-s 0.5")
    logs = logs or []
    _check_choices(logs, values, follow, speed)
    network = load_config(config).network if config else None
    status = None if dry_run else _status(bus)
    links = network.links if network else [one.link for one in status.links] if status else None
    is_live = follow or (len(logs) == 1 and is_pipe(logs[0]) and speed is None)
    log = load_log(logs, links, log_options) if logs and not is_live else None
    stamps = Stamps(log.end if log else 0.0) if logs and speed is None else None
    with nullcontext(_show) if dry_run else _sender(bus, status, stamps) as deliver:
        if log:
            with progress_bar("Sending", len(log), hidden=dry_run) as advance:
                for sample in paced(log, speed):
                    deliver(sample)
                    advance(1)
        elif is_live:
            _send_live(logs[0], links, log_options, deliver)
        elif node is None:
            deliver(_from_options(values, log_options.link, links))
        else:
            if network:
                network.check_node(node)
            deliver(Sample(time.time(), node, checked_node_sample(values), kind="node"))


def _check_choices(logs: list[Path], values: dict[str, Any], follow: bool, speed: float | None) -> None:
    if bool(logs) == bool(values):
        raise InputError("give either a log (- for standard input), or values as in --link a-b --f0 0.93")
    if follow and (len(logs) != 1 or speed is not None):
        raise InputError("--follow takes exactly one log, and no --speed")
    if speed is not None and not speed > 0:
        raise InputError(f"--speed must be above 0, not {speed:g}")


def _status(bus: Bus) -> Status | None:
    """It tells the links' names, and afterwards what was refused. Sending needs neither."""
    usual = Bus()
    if bus.control == usual.control and bus.telemetry != usual.telemetry:
        return None  # That control socket would be another daemon's.
    with suppress(BusError), ControlClient(bus, timeout_s=2) as control:
        return control.status()
    return None


def _from_options(values: dict[str, Any], link: str | None, links: Collection[str] | None) -> Sample:
    names = LinkNames(links, {})
    if link is None and len(links or ()) != 1:
        raise InputError(f"say whose values these are, as in --link {names.example}")
    link, values = names.require(link or names.example, "--link"), checked_sample(values)
    return Sample(time.time(), link, in_frame(links[link], values) if isinstance(links, Mapping) else values)


def _send_live(log: Path, links: Collection[str] | None, options: LogOptions, deliver: _Deliver) -> None:
    tell = lru_cache(maxsize=4096)(print_note)  # Once each, though the summary has most notes again.
    with open_notes(options, tell) as notes:
        try:
            follow_log(log, links, options, notes, deliver)
        finally:
            for note in notes.summary():
                tell(note)


@contextmanager
def _sender(bus: Bus, before: Status | None, stamps: Stamps | None) -> Iterator[_Deliver]:
    sent = Counter[str]()

    def deliver(sample: Sample) -> None:
        send_sample(publisher, sample, stamps.of(sample) if stamps else None)
        sent[sample.link] += sample.kind != "path" and "paused" not in sample.values

    with TelemetryPublisher(bus) as publisher:
        yield deliver
    if before:
        with suppress(BusError), ControlClient(bus, timeout_s=2) as control:
            if note := receipt(before, control.status, sent):
                print_note(note)


def _show(sample: Sample) -> None:
    plain = msgspec.to_builtins(sample.values)
    values = [f"{key}={json.dumps(plain[key])}" for key in SAMPLE_TYPES if key in plain]
    if len(rates := qbers_in(plain).values()) == 2 and "as_measured" not in plain:
        values.append(f"(fidelity from {max(1 - sum(rates), 0):.4g} to {1 - max(rates):.4g})")
    name = printable(sample.link if sample.kind == "link" else f"{sample.kind} {sample.link}")
    print(format_time(sample.ts), name, *values, flush=True)
