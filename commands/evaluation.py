"""The command that measures trained agents."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..report import evaluation as text
from .shared import Outcome, flags


@flags("out", "progress")
def evaluate(
    run: Annotated[Path, Argument(metavar="RUN", help="A folder that train wrote.")],
    seed: Annotated[int, Option("--seed", metavar="S", help="Decides every episode.")] = 0,
    model: Annotated[
        str | None, Option("--model", metavar="MODEL", help="Refuse a run of any other loop.")
    ] = None,
    episodes: Annotated[
        int | None, Option("--episodes", metavar="N", help="For each agent. Default: 4000.")
    ] = None,
    attacks: Annotated[
        int | None, Option("--attacks", metavar="N", help="Solver attacks to play. Default: 90.")
    ] = None,
    **options: Any,
) -> Outcome:
    """Measure trained agents on fresh episodes, beside tuned plain baselines."""
    from ..learn import evaluation
    from ..report.plots import write_plots

    sizes = {"episodes": episodes, "attacks": attacks}
    options |= {key: value for key, value in sizes.items() if value is not None}
    result = evaluation.evaluate(run, seed=seed, model=model, **options)
    plots = write_plots(result, options["out"])
    files = {"report": str(result.path), "plots": list(map(str, plots))}
    return Outcome(lambda: result.as_dict() | files, lambda: text.evaluated(result, plots))


COMMANDS = {"evaluate": evaluate}
