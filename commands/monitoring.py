"""The command that runs the detector over a recorded log."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..report.monitoring import monitored
from .shared import DETECTOR, READING, ModelArgument, Outcome, flags


@flags(*READING, *DETECTOR, "plot")
def monitor(
    model: ModelArgument,
    log: Annotated[Path, Argument(metavar="LOG", help="A CSV, TSV, text, xlsx or .mat file.")],
    policy: Annotated[
        Path | None, Option(metavar="RUN", help="Use this training run's detector.")
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=HEADER_OR_NUMBER",
            help="The column of an output, an input or time. Numbers count from 1. Repeatable.",
        ),
    ] = None,
    start: Annotated[
        str | None,
        Option("--from", metavar="TIME", help="The first time, as the log writes it; or a step."),
    ] = None,
    end: Annotated[
        str | None, Option("--to", metavar="TIME", help="The last time, or step, likewise.")
    ] = None,
    labels: Annotated[
        str | None,
        Option(metavar="HEADER_OR_NUMBER", help="Score the alarms against this column of labels."),
    ] = None,
    residuals: Annotated[
        Path | None, Option(metavar="FILE", help="Also write each step's residuals, as CSV.")
    ] = None,
    calibrate: Annotated[
        bool,
        Option("--calibrate", help="Write a model with the noise and thresholds of clean rows."),
    ] = False,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE.toml|DIR", help="For the calibrated model. Default: stealthbound-out."
        ),
    ] = None,
    force: Annotated[
        bool, Option("--force", help="Let --plot, --residuals and --out replace a file.")
    ] = False,
    **options: Any,
) -> Outcome:
    """List a log's alarms and their sensors, test the model against it, or calibrate it."""
    from .. import verify

    options |= {"start": start, "end": end, "labels": labels, "residuals": residuals}
    options |= {"calibrate": calibrate, "force": force}
    options["out"] = out or (Path("stealthbound-out") if calibrate else None)
    result = verify.monitor(model, log, policy=policy, columns=column, **options)
    return Outcome(result.as_dict, lambda: monitored(result), plotted=result)


COMMANDS = {"monitor": monitor}
