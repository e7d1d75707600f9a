"""Changes to a model: another detector, or channels taken from the attacker."""

import math
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

from .detectors.registry import KINDS, build_detector, parameter_names
from .errors import InputError, suggest
from .model import AuthenticSteps, Model, Range
from .values import whole_number

MAX_PHASES = 10_000


def with_detector(
    model: Model,
    *,
    detector: str | None = None,
    window: int | None = None,
    bias: float | Fraction | Decimal | None = None,
    beta: float | Fraction | Decimal | None = None,
    threshold: float | Fraction | Decimal | None = None,
    far: float | Fraction | Decimal | None = None,
    **parameters: Any,
) -> Model:
    """The model with another detector, or other settings for its own. Messages name them as flags.

    A threshold or a rate replaces whichever of the two the model states. Otherwise the stated one
    is kept, so a new window changes the threshold of a model that states `far`. Another kind of
    detector keeps the model's false-alarm rate, and has its default parameters.

    Parameters
    ----------
    model : Model
    detector : str, optional
        A kind in `detectors.KINDS`, or "none".
    window, bias, beta, **parameters : optional
        The kind's own, as `detectors.KINDS` has them.
        By default a window is 1, a bias 1.5 for each output, and a beta 0.1.
    threshold, far : float, optional
        The alarm threshold, or the false-alarm rate to derive it from. Give at most one.

    Returns
    -------
    Model

    Examples
    --------
    >>> from stealthbound.models import load_model, with_detector
    >>> round(with_detector(load_model("ttc"), window=2, far=0.01).false_alarm_rate, 6)
    0.01
    """
    for key in parameters.keys() - parameter_names():
        raise TypeError(f"with_detector() got an unexpected keyword argument {key!r}")
    flags = {"kind": detector, "window": window, "threshold": threshold, "far": far}
    flags |= {"bias": bias, "beta": beta, **parameters}
    flags = {key: value for key, value in flags.items() if value is not None}
    if not flags:
        return model
    own = model.detector
    settings: dict[str, Any] = {"kind": "none"}
    if own is not None and detector in (None, own.kind):
        settings = {"kind": own.kind, **own.parameters}
        if threshold is None and far is None:
            settings |= {"threshold": own.threshold} if own.far is None else {"far": own.far}
    elif isinstance(detector, str) and detector in KINDS:
        settings = KINDS[detector].flag_defaults(len(model.outputs))
        if own is not None and threshold is None and far is None:
            settings["far"] = own.far or _own_rate(model)
    residues = None if model.S is None else model.residues
    return replace(model, detector=build_detector(settings | flags, residues, _flag))


def _own_rate(model: Model) -> float:
    if not 0 < (rate := model.false_alarm_rate) < 1:
        raise InputError(
            f"--detector: the model's own false-alarm rate is {rate:g}, which another kind cannot "
            "keep. Add --threshold, or --far with a rate strictly between 0 and 1."
        )
    return rate


def _flag(key: str) -> str:
    return "--detector" if key == "kind" else f"--{key}"


def with_protected(model: Model, names: Sequence[str]) -> Model:
    """The model with these channels secured: the attacker can add nothing to them.

    Parameters
    ----------
    model : Model
    names : sequence of str
        Names of inputs and outputs.

    Returns
    -------
    Model

    Examples
    --------
    >>> from stealthbound.models import load_model, with_protected
    >>> model = load_model("ttc")
    >>> [float(end) for end in with_protected(model, model.outputs).sensor_attack[0]]
    [0.0, 0.0]
    """
    if not names:
        return model
    channels = model.inputs + model.outputs
    for name in names:
        if name not in channels:
            raise InputError(f"--protect: {name} is no input or output. {suggest(name, channels)}")
    honest = Range(Fraction(0), Fraction(0))
    held = zip(channels, model.actuator_attack + model.sensor_attack)
    ranges, p = tuple(honest if name in names else each for name, each in held), len(model.inputs)
    return replace(model, actuator_attack=ranges[:p], sensor_attack=ranges[p:])


def with_authentication(model: Model, name: str, steps: int, period: int, field: str) -> Model:
    """The model with intermittent authentication: at some steps a sensor cannot be forged.

    Parameters
    ----------
    model : Model
    name : str
        The output.
    steps, period : int
        It is authentic for `steps` steps in a row in every `period`. Proofs cover every phase.
    field : str
        What error messages call this setting.

    Returns
    -------
    Model

    Examples
    --------
    >>> from stealthbound.models import load_model, with_authentication
    >>> model = load_model("ttc")
    >>> with_authentication(model, model.outputs[0], 2, 10, "schedule").authentication
    (AuthenticSteps(sensor=0, steps=2, period=10),)
    """
    if name not in model.outputs:
        raise InputError(f"{field}: {name} is no output. {suggest(name, model.outputs)}")
    sensor = model.outputs.index(name)
    period = whole_number(period, f"{field}: the period of {name}", most=MAX_PHASES)
    steps = whole_number(steps, f"{field}: the authentic steps of {name}", most=period)
    if not model.sensor_attack[sensor].low <= 0 <= model.sensor_attack[sensor].high:
        raise InputError(
            f"{field}: the attack range of {name} leaves out 0, which is what an authentic "
            "reading has added. Widen the range in [attack]."
        )
    others = [each for each in model.authentication if each.sensor != sensor]
    schedule = tuple(sorted([*others, AuthenticSteps(sensor, steps, period)]))
    if (phases := math.prod(each.period for each in schedule)) > MAX_PHASES:
        raise InputError(
            f"{field}: the periods combine to {phases} phases, and a proof covers each. "
            f"Keep their product to {MAX_PHASES} at most."
        )
    return replace(model, authentication=schedule)
