"""The command that turns a recorded log into a model file."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .shared import READING, Outcome, flags, takes_lists

_COLUMNS = "Headers, or numbers from 1, or runs such as 4-9."


@flags(*READING)
@takes_lists("--inputs", "--outputs", "--ignore")
def fit(
    log: Annotated[Path, Argument(metavar="LOG", help="A CSV, TSV, text, xlsx or .mat file.")],
    inputs: Annotated[
        list[str] | None, Option(metavar="COLUMN...", help=f"The plant's inputs. {_COLUMNS}")
    ] = None,
    outputs: Annotated[
        list[str] | None, Option(metavar="COLUMN...", help="The sensors. Default: the rest.")
    ] = None,
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN...", help="Columns that are no sensors.")
    ] = None,
    time: Annotated[
        str | None, Option(metavar="COLUMN|none", help="The time, where it is not found.")
    ] = None,
    dt: Annotated[
        float | None, Option(metavar="T", help="Seconds between rows. Default: from the times.")
    ] = None,
    far: Annotated[
        float, Option(metavar="RATE", help="The share of clean steps that may alarm.")
    ] = 0.01,
    window: Annotated[int, Option(metavar="STEPS", help="The chi2 detector's window.")] = 5,
    order: Annotated[
        int | None, Option(metavar="N", help="The plant's order. Default: chosen from the log.")
    ] = None,
    state_space: Annotated[
        bool, Option("--state-space", help="For one loop too, in place of lags and dead time.")
    ] = False,
    resolution: Annotated[
        float | None,
        Option(metavar="STEP", help="How later logs are rounded, such as 0.01, if more coarsely."),
    ] = None,
    name: Annotated[
        str | None, Option("--name", metavar="NAME", help="The model's name. Default: the file's.")
    ] = None,
    out: Annotated[
        Path, Option(metavar="FILE.toml|DIR", help="The model's file, or a folder for it.")
    ] = Path("stealthbound-out"),
    force: Annotated[bool, Option("--force", help="Let --out replace a file.")] = False,
    **options: Any,
) -> Outcome:
    """Write a model file, with its detector, from a log of normal operation."""
    from ..models import fit_model
    from ..report.fitting import fitted

    result = fit_model(
        log,
        inputs=inputs,
        outputs=outputs,
        ignore=ignore,
        time=time,
        dt=dt,
        far=far,
        window=window,
        order=order,
        state_space=state_space,
        resolution=resolution,
        name=name,
        out=out,
        force=force,
        **options,
    )
    return Outcome(result.as_dict, lambda: fitted(result))


COMMANDS = {"fit": fit}
