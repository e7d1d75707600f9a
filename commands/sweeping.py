"""The command that works through a grid of designs."""

from typing import Annotated, Any

from typer import Argument, Option

from ..models.detectors.kinds import CHOICES, FLAGS, kinds_with
from .shared import DONE, NOISE, UNKNOWN, Outcome, flags

Values = list[str] | None
_FIXED = [name for name in FLAGS if name != "window"]
_SHARED = ("horizon", *NOISE, *_FIXED, "protect", "authenticate", "engine", "timeout")


@flags(*_SHARED, "out", "progress")
def sweep(
    models: Annotated[
        list[str], Argument(metavar="MODEL...", help="Model files, or bundled names such as ttc.")
    ],
    detector: Annotated[Values, Option(metavar="|".join(CHOICES), help="Kinds.")] = None,
    window: Annotated[
        Values, Option(metavar="STEPS", help=f"Windows, for {kinds_with('window')}.")
    ] = None,
    far: Annotated[Values, Option(metavar="RATE", help="False-alarm rates.")] = None,
    threshold: Annotated[Values, Option(metavar="T", help="Thresholds, beside the rates.")] = None,
    attack: Annotated[
        Values, Option(metavar="CHANNELS", help="Those that stay attacked, joined with +.")
    ] = None,
    seed: Annotated[Values, Option(metavar="S", help="Also train and evaluate with each.")] = None,
    preset: Annotated[
        str | None, Option(metavar="default|paper|quick", help="How --seed trains.")
    ] = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Local processes. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this dask cluster, which you trust.")
    ] = None,
    **options: Any,
) -> Outcome:
    """Certify a grid of designs. Repeat a flag, or part its values with commas."""
    from ..sweep import sweep as work_through
    from ..sweep.table import lines

    options |= {"detector": detector, "window": window, "far": far, "threshold": threshold}
    options |= {"attack": attack, "seed": seed, "preset": preset}
    result = work_through(models, workers=workers, scheduler=scheduler, **options)
    return Outcome(result.as_dict, lambda: lines(result), DONE if result.complete else UNKNOWN)


COMMANDS = {"sweep": sweep}
