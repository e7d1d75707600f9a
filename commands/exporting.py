"""The command that writes a loop's detectors and guard as C."""

from typing import Annotated, Any

from typer import Argument, Option

from ..report.exporting import exported
from .shared import DETECTOR, Outcome, flags


@flags(*DETECTOR, "out")
def export(
    model: Annotated[
        str, Argument(metavar="MODEL", help="A model file, a bundled name, or a training run.")
    ],
    c: Annotated[bool, Option("--c", help="Write C99: NAME.h and NAME.c.")] = False,
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="The C name. Default: the model's.")
    ] = None,
    float32: Annotated[
        bool, Option("--float32", help="Compute in single precision, and measure its error.")
    ] = False,
    force: Annotated[bool, Option("--force", help="Replace files that exist.")] = False,
    **options: Any,
) -> Outcome:
    """Write the observer, the detectors and any recovery guard as C."""
    from .. import verify

    result = verify.export(model, c=c, name=name, float32=float32, force=force, **options)
    return Outcome(result.as_dict, lambda: exported(result))


COMMANDS = {"export": export}
