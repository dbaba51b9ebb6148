"""The ``apcd`` command.

Only the module of the command being run is imported, so ``--help``, ``check`` and the node-side
commands never load the planner. Each module has a ``command``: a function, or a Typer of subcommands.
"""

import io
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from apcd.errors import ExplainedError, shortened
from apcd.terminal import discard_output, printable

_COMMANDS = {
    "Get started": {
        "demo": ("apcd.tools.commands.demo", "Watch a daemon follow drifting links."),
        "init": ("apcd.tools.commands.init", "Write a commented config for a kind of hardware."),
        "import": ("apcd.tools.commands.import_", "Turn a simulator's network or a map into a config."),
        "check": ("apcd.commands.check", "Validate a config."),
    },
    "Find and test plans": {
        "plan": ("apcd.commands.plan", "Plan every request of a config once."),
        "simulate": ("apcd.tools.commands.simulate", "Execute plans by Monte Carlo."),
        "testbed": ("apcd.tools.commands.testbed", "Execute plans on node runtimes with virtual devices."),
        "sweep": ("apcd.tools.commands.sweep", "Repeat a plan or a replay over a grid of settings."),
        "export": ("apcd.tools.commands.export", "Write plans as MQNS instructions."),
    },
    "Run the controller": {
        "run": ("apcd.commands.run", "Run the daemon."),
        "send": ("apcd.tools.commands.send", "Send telemetry, from options or from a log."),
        "control": ("apcd.commands.control", "Add or remove paths, fetch a frontier, force a re-plan."),
        "keygen": ("apcd.commands.keygen", "Make a CURVE key pair."),
    },
    "See what it is doing": {
        "view": ("apcd.tools.commands.view", "Serve a live page of the network, plans and problems."),
        "status": ("apcd.commands.status", "Show a daemon's links, plans and agents."),
        "timeline": ("apcd.commands.timeline", "Show what has happened: pairs, outages and problems."),
        "watch": ("apcd.commands.watch", "Print plans as they are published."),
        "record": ("apcd.tools.commands.record", "Write live telemetry and plans to a trace."),
    },
    "Run a node": {
        "node": ("apcd.commands.node", "Run a node on a device."),
        "request": ("apcd.commands.request", "Ask a node for pairs, and measure them."),
        "agent": ("apcd.commands.agent", "Act as a node and print its instructions."),
        "schema": ("apcd.tools.commands.schema", "Print the JSON Schemas of the wire messages."),
    },
    "Learn from a log": {
        "replay": ("apcd.tools.commands.replay", "Compare control policies on traces or lab logs."),
        "generate": ("apcd.tools.commands.generate", "Write a synthetic trace."),
    },
    "Check the published figures": {
        "figures": ("apcd.tools.commands.figures", "Redraw the paper's eight figures."),
        "experiments": ("apcd.tools.commands.experiments", "Set predictions beside published experiments."),
        "benchmark": ("apcd.tools.commands.benchmark", "Measure speed and plan quality."),
    },
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"apcd {version('apcd')}")
        raise typer.Exit


def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """The adaptive purification controller for quantum networks."""


def _listed_only() -> None:
    """Holds a command's line in the help without importing it."""


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except EOFError as error:  # Typer takes it for the end of a prompt, and says only "Aborted."
            raise RuntimeError(f"some data ended early: {error}") from error
        except Exception as error:
            if hasattr(error, "format_message"):  # A usage error, whose class Typer does not export.
                vars(error)["message"] = shortened(vars(error)["message"])
            raise


def _build_app(arguments: list[str]) -> typer.Typer:
    app = typer.Typer(
        cls=_Commands, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False
    )
    app.callback()(_root)
    chosen = next((word for word in arguments if not word.startswith("-")), None)
    for panel, commands in _COMMANDS.items():
        for name, (module, summary) in commands.items():
            command = import_module(module).command if name == chosen else _listed_only
            if isinstance(command, typer.Typer):
                app.add_typer(command, name=name)
            else:
                app.command(name, short_help=summary, rich_help_panel=panel)(command)
    return app


def _run() -> None:
    try:
        _build_app(sys.argv[1:])(prog_name="apcd")
    finally:
        if sys.stdout:
            sys.stdout.flush()  # Left to the interpreter's exit, a failure could not be handled.


def _fail(message: str) -> NoReturn:
    print("apcd:", "\n".join(map(printable, message.split("\n"))), file=sys.stderr)
    sys.exit(2)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the locale.
    try:
        _run()
    except ExplainedError as error:
        _fail(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        discard_output()
        if isinstance(error, BrokenPipeError):
            sys.exit(1)
        _fail(shortened(str(error)))
