"""The command that designs a detector."""

from typing import Annotated, Any

from typer import Option

from ..report import design as text
from .shared import DONE, EXIT_CODES, PLOT, QUESTION, ModelArgument, Outcome, flags


@flags(*(name for name in QUESTION if name != "smtlib"), *PLOT)
def design(
    model: ModelArgument,
    compare: Annotated[bool, Option("--compare", help="Compare detectors at equal FAR.")] = False,
    period: Annotated[
        bool, Option("--period", help="Find the longest safe period of authentication.")
    ] = False,
    margin: Annotated[
        bool, Option("--margin", help="Find how far the parameters' ranges can be widened.")
    ] = False,
    synthesize: Annotated[
        bool, Option("--synthesize", help="Make the best detector for the limits, at --far.")
    ] = False,
    **options: Any,
) -> Outcome:
    """Find the most lenient detector that is still proved safe."""
    from .. import verify
    from ..models import InputError

    modes = {"--compare": compare, "--period": period, "--margin": margin}
    modes["--synthesize"] = synthesize
    if len(asked := [flag for flag, given in modes.items() if given]) > 1:
        raise InputError(f"{', '.join(asked[:2])}: found both. Ask for one at a time.")
    if compare:
        table = verify.compare(model, **options)
        return Outcome(table.as_dict, lambda: text.compared(table), DONE, table)
    result = verify.design(model, period=period, margin=margin, synthesize=synthesize, **options)
    return Outcome(
        result.as_dict, lambda: text.designed(result), EXIT_CODES[result.verdict], result
    )


COMMANDS = {"design": design}
