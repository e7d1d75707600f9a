"""The command that writes a page to hand on."""

from typing import Annotated, Any

from typer import Argument, Option

from ..report import write_report
from ..report.text import line
from .shared import NETWORKS, QUESTION, Outcome, flags


@flags(*(name for name in QUESTION if name != "smtlib"), *NETWORKS)
def report(
    target: Annotated[
        str, Argument(metavar="TARGET", help="A model, a proof file or a run folder.")
    ],
    model: Annotated[
        str | None, Option(help="For a proof: also require it to be about this model or run.")
    ] = None,
    **options: Any,
) -> Outcome:
    """Write the verdict, its plots and how to check it as one HTML page."""
    result = write_report(target, model=model, **options)
    return Outcome(result.as_dict, lambda: [result.headline, line("wrote", str(result.path))])


COMMANDS = {"report": report}
