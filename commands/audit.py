"""The command that audits networks."""

from typing import Annotated, Any

from typer import Argument

from .shared import EXIT_CODES, NETWORKS, PLOT, QUESTION, Outcome, ThroughAlarm, flags


@flags(*QUESTION, *NETWORKS, *PLOT)
def audit(
    target: Annotated[
        str,
        Argument(
            metavar="RUN|MODEL",
            help="A run folder, or a model with --controller or --detector-policy.",
        ),
    ],
    through_alarm: ThroughAlarm = False,
    **options: Any,
) -> Outcome:
    """Break or prove a loop that has trained networks in it."""
    from ..report import audit as text
    from ..verify.questions.audit import audit

    result = audit(target, through_alarm=through_alarm, **options)
    return Outcome(result.as_dict, lambda: text.audited(result), EXIT_CODES[result.verdict], result)


COMMANDS = {"audit": audit}
