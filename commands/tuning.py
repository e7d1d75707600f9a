"""The command that gives a detector's statistics."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ..report.tuning import tuned
from .shared import DETECTOR, ModelArgument, Outcome, flags


@flags(*DETECTOR)
def tune(
    model: ModelArgument,
    noncentrality: Annotated[
        float | None,
        Option(metavar="LAMBDA", help="Detect a constant offset: lambda of the whole window."),
    ] = None,
    attack: Annotated[Path | None, Option(help="Detect this attack: JSON or CSV.")] = None,
    index: Annotated[int, Option(help="Which attack, if the file lists several.")] = 1,
    optimise: Annotated[
        bool,
        Option("--optimise", "--optimize", help="Maximise w1 TPR - w2 FAR over window, threshold."),
    ] = False,
    w1: Annotated[float | None, Option(help="The weight of TPR, 0 to 1. Default: 1.")] = None,
    w2: Annotated[float | None, Option(help="The weight of FAR, 0 to 1. Default: 1.")] = None,
    eps: Annotated[float | None, Option(help="FAR stays below this. Default: 0.05.")] = None,
    l_max: Annotated[int | None, Option(help="The window stays below this. Default: 11.")] = None,
    scale: Annotated[
        float | None,
        Option(
            metavar="SIGMA",
            help="The run length, if any, with residuals this many times larger.",
        ),
    ] = None,
    **options: Any,
) -> Outcome:
    """Relate threshold, false-alarm rate and detection rate."""
    from .. import verify

    options |= {"noncentrality": noncentrality, "attack": attack, "index": index, "scale": scale}
    result = verify.tune(model, optimise=optimise, w1=w1, w2=w2, eps=eps, l_max=l_max, **options)
    return Outcome(result.as_dict, lambda: tuned(result))


COMMANDS = {"tune": tune}
