"""The command that asks which channels matter."""

from typing import Any

from .shared import DONE, QUESTION, UNKNOWN, ModelArgument, Outcome, flags


@flags(*QUESTION)
def channels(model: ModelArgument, **options: Any) -> Outcome:
    """Say which channels allow an undetectable attack, and which to protect."""
    from .. import verify
    from ..report.channels import explained

    result = verify.channels(model, **options)
    return Outcome(result.as_dict, lambda: explained(result), DONE if result.complete else UNKNOWN)


COMMANDS = {"channels": channels}
