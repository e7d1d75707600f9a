"""The command that trains the three agents."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from ..report import training as text
from ..report.terminal import say
from .shared import DETECTOR, UNKNOWN, ModelArgument, Outcome, flags


@flags("noise", *DETECTOR, "progress")
def train(
    context: Context,
    model: ModelArgument,
    out: Annotated[
        Path | None, Option(metavar="RUN", help="The run folder. An unfinished one is resumed.")
    ] = None,
    seed: Annotated[int, Option(help="The one seed for everything.")] = 0,
    preset: Annotated[
        str, Option(metavar="default|paper|quick", help="paper: 3000 episodes of 100 steps.")
    ] = "default",
    episodes: Annotated[
        int | None, Option(help="For each agent, in place of the preset's.")
    ] = None,
    steps: Annotated[int | None, Option(help="The length of an episode. Default: 100.")] = None,
    features: Annotated[
        str, Option(metavar="means|paper", help="paper: the detector sees no running means.")
    ] = "means",
    bank: Annotated[
        bool | None,
        Option(
            help="Start the detector from a bank of matched filters, which stays as its shield. "
            "Default: yes, unless --features is given."
        ),
    ] = None,
    seed_attacks: Annotated[bool, Option(help="Start from the solvers' attacks.")] = True,
    target_far: Annotated[float, Option(help="The detector's false-alarm rate.")] = 0.04,
    learning_rate: Annotated[float | None, Option(help="The actors'. Default: 0.001.")] = None,
    rounds: Annotated[
        int, Option(help="Audit and retrain this many times, and keep the best.")
    ] = 0,
    **options: Any,
) -> Outcome:
    """Train an attacker, an adaptive detector and a recovery controller."""
    from .. import learn
    from ..learn.errors import Diverged

    options |= {"seed": seed, "episodes": episodes, "steps": steps, "bank": bank}
    if (source := context.get_parameter_source("features")) and source.name != "DEFAULT":
        options["features"] = features
    options |= {"target_far": target_far, "learning_rate": learning_rate, "rounds": rounds}
    options["notice"] = lambda message: say([f"note: {message}"], sys.stderr)
    try:
        result = learn.train(model, out=out, preset=preset, seed_attacks=seed_attacks, **options)
    except Diverged as error:
        message = str(error)
        return Outcome(lambda: {"reason": message}, lambda: [f"STOPPED: {message}"], UNKNOWN)
    curves = text.write_curves(result)
    return Outcome(
        lambda: result.as_dict() | {"curves": str(curves)}, lambda: text.trained(result, curves)
    )


COMMANDS = {"train": train}
