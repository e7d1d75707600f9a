"""The command that writes a dossier to hand on."""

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
    """Write a folder to hand on: a page, the model, the proofs and their checkers."""
    result = write_report(target, model=model, **options)
    beside = line("with", ", ".join(dict.fromkeys(f.partition("/")[0] for f in result.files[1:])))
    lines = [result.headline, line("wrote", str(result.path)), beside]
    return Outcome(result.as_dict, lambda: lines)


COMMANDS = {"report": report}
