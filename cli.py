"""The command line. Each command parses, calls one function, and prints its result."""

import atexit
import gc
from typing import Annotated

import typer

from .commands import (
    audit,
    channels,
    design,
    evaluation,
    exporting,
    fitting,
    importing,
    monitoring,
    reporting,
    sweeping,
    training,
    tuning,
    verification,
)
from .commands.shared import register

app = typer.Typer(
    help="What a stealthy attacker can do to your control loop, with proofs that anyone can check.",
    epilog="Exit codes: 0 safe, done or valid; 1 unsafe, rejected, or no attack exists; "
    "2 bad input; 3 unknown; 4 a fault of ours.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
register(app, verification.COMMANDS)
register(app, design.COMMANDS)
register(app, tuning.COMMANDS)
register(app, channels.COMMANDS)
register(app, training.COMMANDS)
register(app, evaluation.COMMANDS)
register(app, audit.COMMANDS)
register(app, fitting.COMMANDS)
register(app, monitoring.COMMANDS)
register(app, exporting.COMMANDS)
register(app, importing.COMMANDS)
register(app, reporting.COMMANDS)
register(app, sweeping.COMMANDS)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import PackageNotFoundError, version

        try:
            number = version("stealthbound")
        except PackageNotFoundError:
            number = "(not installed, so its version is unknown)"
        typer.echo(f"stealthbound {number}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Options that come before a command."""


def main() -> None:
    """Run the `stealthbound` command on `sys.argv`.

    Raises
    ------
    SystemExit
        With 0 for safe, done or valid; 1 for unsafe, rejected, or no attack exists; 2 for bad
        input; 3 for unknown; 4 for a fault of ours.

    Examples
    --------
    >>> from contextlib import suppress
    >>> from unittest.mock import patch
    >>> from stealthbound.cli import main
    >>> with patch("sys.argv", ["stealthbound", "--version"]), suppress(SystemExit):
    ...     main()
    stealthbound ...
    """
    # Exact work makes millions of numbers and no cycles, and the default scans them over and over.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)  # or the way out takes a tenth of a short command, in collections
    app()
