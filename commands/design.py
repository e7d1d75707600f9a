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
    **options: Any,
) -> Outcome:
    """Find the most lenient detector that is still proved safe."""
    from .. import verify
    from ..models import InputError

    if compare and period:
        raise InputError("--compare, --period: found both. Ask for one at a time.")
    if compare:
        table = verify.compare(model, **options)
        return Outcome(table.as_dict, lambda: text.compared(table), DONE, table)
    result = verify.design(model, period=period, **options)
    return Outcome(
        result.as_dict, lambda: text.designed(result), EXIT_CODES[result.verdict], result
    )


COMMANDS = {"design": design}
