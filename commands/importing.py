"""The command that turns a MATLAB or numpy file into a model file."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..report import importing as text
from .shared import Outcome, flags


def _option(flag: str, metavar: str, meaning: str) -> Any:
    return Option(flag, metavar=metavar, help=meaning)


@flags("out")
def import_(
    file: Annotated[Path, Argument(metavar="FILE", help="A .mat or .npz file.")],
    dt: Annotated[
        float | None,
        _option(
            "--dt", "T", "The sample time, in the file's unit. Alone: continuous, sampled at T."
        ),
    ] = None,
    time: Annotated[
        str | None, _option("--time", "continuous|discrete", "What the file's matrices are.")
    ] = None,
    variable: Annotated[
        str | None, _option("--variable", "NAME", "Which plant, where there are several.")
    ] = None,
    descriptor: Annotated[
        str | None, _option("--descriptor", "solve|ignore", "What to do with a matrix E.")
    ] = None,
    feedback: Annotated[
        str | None, _option("--feedback", "negative|positive", "u = -K xhat, or u = +K xhat.")
    ] = None,
    observer: Annotated[
        str | None, _option("--observer", "predictor|filter", "The form of the file's L.")
    ] = None,
    no_gains: Annotated[bool, Option("--no-gains", help="Leave out K, L and a PID.")] = False,
    name: Annotated[
        str | None, _option("--name", "NAME", "The model's name. Default: the file's.")
    ] = None,
    controller: Annotated[
        str | None, _option("--controller", "NAME", "The pid, tf or ss that is the controller.")
    ] = None,
    delay_unit: Annotated[
        str | None, _option("--delay-unit", "steps|time", "What a discrete plant's delay counts.")
    ] = None,
    **options: Any,
) -> Outcome:
    """Write a model file for a plant saved from MATLAB or numpy."""
    from ..models import import_plant

    result = import_plant(
        file,
        dt=dt,
        time=time,
        variable=variable,
        descriptor=descriptor,
        feedback=feedback,
        observer=observer,
        gains=not no_gains,
        name=name,
        controller=controller,
        delay_unit=delay_unit,
        **options,
    )
    return Outcome(result.as_dict, lambda: text.imported(result))


COMMANDS = {"import": import_}
