"""The command that runs the detector over a recorded log."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..report.monitoring import monitored
from .shared import DETECTOR, ModelArgument, Outcome, flags


@flags(*DETECTOR)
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
    sheet: Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")] = None,
    decimal: Annotated[
        str | None, Option(metavar="point|comma", help="The decimal mark, where it is in doubt.")
    ] = None,
    time_unit: Annotated[
        str | None,
        Option(metavar="s|ms|us|ns|min|h|d", help="Default: the header's unit, or else seconds."),
    ] = None,
    dates: Annotated[
        str | None, Option(metavar="dmy|mdy|ymd", help="The order in a date such as 01/02/2024.")
    ] = None,
    **options: Any,
) -> Outcome:
    """List a recorded log's alarms, and test the model's assumptions against it."""
    from .. import verify

    options |= {"sheet": sheet, "decimal": decimal, "time_unit": time_unit, "dates": dates}
    result = verify.monitor(model, log, policy=policy, columns=column, **options)
    return Outcome(result.as_dict, lambda: monitored(result))


COMMANDS = {"monitor": monitor}
