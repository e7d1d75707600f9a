"""The commands that ask about one loop."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..report import text
from .shared import (
    DETECTOR,
    DONE,
    EXIT_CODES,
    NEGATIVE,
    NETWORKS,
    NOISE,
    PLOT,
    QUESTION,
    SCALING,
    SEARCH,
    UNKNOWN,
    ModelArgument,
    Outcome,
    ThroughAlarm,
    flags,
)


@flags(*QUESTION, *NETWORKS, *PLOT)
def certify(model: ModelArgument, through_alarm: ThroughAlarm = False, **options: Any) -> Outcome:
    """Prove that no stealthy attack exists, or find the quickest."""
    from .. import verify
    from ..report.summary import lines_of

    result = verify.certify(model, through_alarm=through_alarm, **options)
    return Outcome(result.as_dict, lambda: lines_of(result), EXIT_CODES[result.verdict], result)


@flags(*QUESTION, *NETWORKS, *PLOT)
def reach(
    model: ModelArgument,
    tolerance: Annotated[
        float | None,
        Option(metavar="SHARE", help="Let bounds be this much too wide, such as 0.01. Quicker."),
    ] = None,
    **options: Any,
) -> Outcome:
    """Bound how far a stealthy attacker can push each state and output."""
    from .. import verify

    result = verify.reach(model, tolerance=tolerance, **options)
    return Outcome(
        result.as_dict, lambda: text.reached(result), DONE if result.complete else UNKNOWN, result
    )


@flags(*QUESTION, *NETWORKS, *PLOT)
def attack(
    model: ModelArgument,
    count: Annotated[int, Option(help="How many attacks of different kinds to look for.")] = 1,
    **options: Any,
) -> Outcome:
    """Find the quickest attack, and write it as JSON and CSV."""
    from .. import verify

    result = verify.attack(model, count=count, **options)
    code = {"unsafe": DONE, "safe": NEGATIVE, "unknown": UNKNOWN}[result.verdict]
    return Outcome(result.as_dict, lambda: text.attacked(result), code, result)


@flags("controller", "detector_policy", *SCALING)
def check(
    proof: Annotated[Path, Argument(metavar="PROOF", help="A certificate or an attack.")],
    model: Annotated[
        str | None, Option(help="Also require it to be about this model or run.")
    ] = None,
    require: Annotated[
        str | None,
        Option(
            metavar="safe|through-alarm",
            help="Exit with 0 only if it shows that of --model as it is.",
        ),
    ] = None,
    horizon: Annotated[
        str | None, Option(metavar="STEPS", help="The horizon required. Default: the model's.")
    ] = None,
    noise: Annotated[
        str | None,
        Option(metavar="none|bounded|gaussian", help="The noise required. Default: gaussian."),
    ] = None,
    risk: Annotated[
        float | None, Option(metavar="P", help="The most risk allowed. Default: 1e-6.")
    ] = None,
    **options: Any,
) -> Outcome:
    """Check a proof file exactly, and say what it claims."""
    from ..report.checking import checked

    options |= {
        "model": model,
        "require": require,
        "horizon": horizon,
        "noise": noise,
        "risk": risk,
    }
    if all(value in (None, []) for value in options.values()):
        from ..proofs import check_proof
        from ..proofs.kernel.aids import Aids, aided
        from ..verify.engine import quick_product

        with aided(Aids(quick_product)):
            result = check_proof(proof)
    else:
        from .. import verify

        result = verify.check(proof, **options)
    return Outcome(result.as_dict, lambda: checked(result), DONE if result.valid else NEGATIVE)


@flags(*NOISE, *DETECTOR, *SEARCH, *PLOT)
def invariant(
    model: ModelArgument,
    steps: Annotated[int, Option(help="The step at which runs must be back in the region.")],
    depth: Annotated[float | None, Option(help="Test this share of the safe set.")] = None,
    grid: Annotated[float, Option(help="The spacing of the depths that are tried.")] = 0.1,
    estimate: Annotated[str, Option(metavar="zero|exact", help="Where xhat starts.")] = "zero",
    **options: Any,
) -> Outcome:
    """Find the region that the loop returns to when nobody attacks."""
    from .. import verify

    options |= {"steps": steps, "depth": depth, "grid": grid, "estimate": estimate}
    result = verify.invariant(model, **options)
    return Outcome(result.as_dict, lambda: text.region(result), EXIT_CODES[result.verdict], result)


@flags("noise", *DETECTOR, "out", *PLOT)
def simulate(
    model: ModelArgument,
    horizon: Annotated[
        int | None, Option(help="How many steps. Default: the attack's, or the model's.")
    ] = None,
    attack: Annotated[Path | None, Option(help="An attack to play: JSON or CSV.")] = None,
    policy: Annotated[
        Path | None, Option(metavar="RUN", help="Guard the loop with this training run's agents.")
    ] = None,
    index: Annotated[int, Option(help="Which attack, if the file lists several.")] = 1,
    runs: Annotated[int, Option(help="How many runs.")] = 1,
    seed: Annotated[int, Option(help="The noise's seed.")] = 0,
    parameter: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Run the plant at this point of its ranges."),
    ] = None,
    disturbance: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Hold a disturbance at this value.")
    ] = None,
    setpoint: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Hold a set-point at this value.")
    ] = None,
    vary: Annotated[
        bool, Option("--vary", help="Draw disturbances and set-points within their ranges.")
    ] = False,
    **options: Any,
) -> Outcome:
    """Run the loop, with or without an attack."""
    from .. import verify

    options |= {"horizon": horizon, "policy": policy, "parameters": parameter}
    options |= {"disturbance": disturbance, "setpoint": setpoint, "vary": vary}
    result = verify.simulate(model, attack=attack, index=index, runs=runs, seed=seed, **options)
    return Outcome(result.as_dict, lambda: text.simulated(result), DONE, result)


def models(
    name: Annotated[str | None, Argument(help="Print this one's file, to start from.")] = None,
) -> Outcome:
    """List the bundled plants."""
    from ..models import catalogue

    result = catalogue(name)
    return Outcome(result.as_dict, lambda: text.listed(result))


COMMANDS = {
    each.__name__: each for each in (certify, reach, attack, check, invariant, simulate, models)
}
