"""The command that writes a loop's detectors and guard as C."""

from pathlib import Path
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
    proof: Annotated[
        Path | None,
        Option("--proof", metavar="FILE", help="Check it, and take its settings and fingerprint."),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace files that exist.")] = False,
    **options: Any,
) -> Outcome:
    """Write the observer, the detectors and any recovery guard as C."""
    from .. import verify

    options |= {"name": name, "float32": float32, "proof": proof, "force": force}
    result = verify.export(model, c=c, **options)
    return Outcome(result.as_dict, lambda: exported(result))


COMMANDS = {"export": export}
