"""Changes to a model: another detector, channels taken from the attacker, or wider ranges."""

import math
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

from ..proofs.robust.family import Family
from .detectors import Detector
from .detectors.bank import scaled
from .detectors.registry import KINDS, at_joint_rate, build_detector, parameter_names
from .errors import InputError, suggest
from .model import AuthenticSteps, Model, Range
from .spans import span
from .stats.residuals import ResidualLaw
from .values import number, positive, whole_number

MAX_PHASES = 10_000
_HAIR = Fraction(1, 10**70)
"""What an enclosure may add to a range by rounding."""
_LEVELS = {"threshold", "far"}


def with_detector(
    model: Model,
    *,
    detector: str | None = None,
    window: int | None = None,
    bias: float | Fraction | Decimal | None = None,
    beta: float | Fraction | Decimal | None = None,
    threshold: float | Fraction | Decimal | None = None,
    far: float | Fraction | Decimal | None = None,
    threshold_factor: float | Fraction | Decimal | None = None,
    **parameters: Any,
) -> Model:
    """The model with another detector, or other settings for its own. Messages name them as flags.

    A threshold or a rate replaces whichever of the two the model states. Otherwise the stated one
    is kept, so a new window changes the threshold of a model that states `far`. Another kind of
    detector keeps the model's false-alarm rate, and has its default parameters.

    `detector` replaces all of the model's detectors by one that reads every sensor. Without it, a
    detector keeps its `sensors` and `scale`. Of several, a parameter goes to the one that has it,
    `far` is their joint rate, met by one factor on every threshold, and `threshold` is refused.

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
    threshold_factor : float, optional
        Multiplies every threshold, after the other changes.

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
    if flags:
        model = with_detectors(model, _changed(model, flags))
    if threshold_factor is None:
        return model
    factor = positive(threshold_factor, "threshold_factor")
    return with_detectors(model, scaled(model.detectors, factor))


def with_detectors(model: Model, detectors: Sequence[Detector | None]) -> Model:
    first, *others = [each for each in detectors if each] or [None]
    return replace(model, detector=first, more_detectors=tuple(others))


def _changed(model: Model, flags: dict[str, Any]) -> Sequence[Detector | None]:
    kind, own, m = flags.get("kind"), model.detectors, len(model.outputs)
    residues = None if model.S is None else model.residues
    # Naming the kind asks for that detector on every sensor. No flag can give a filter anew.
    same = len(own) == 1 and kind in (None, own[0].kind)
    if same and (kind in (None, "filter") or own[0].set_by_flags):
        return [_reset(own[0], flags, residues, m)]
    if len(own) > 1 and kind is None:
        return _several_changed(model, flags, residues)
    settings: dict[str, Any] = {"kind": "none"}
    if isinstance(kind, str) and kind in KINDS:
        settings = KINDS[kind].flag_defaults(m)
        if own and not flags.keys() & _LEVELS:
            settings["far"] = (len(own) == 1 and own[0].far) or _own_rate(model)
    return [build_detector(settings | flags, residues, _flag, None, m)]


def _reset(
    own: Detector, flags: dict[str, Any], residues: ResidualLaw | None, outputs: int
) -> Detector | None:
    """The detector with these settings changed. It keeps its sensors and its scale."""
    settings = {"kind": own.kind, **own.settings}
    if not flags.keys() & _LEVELS:
        settings |= {"threshold": own.threshold} if own.far is None else {"far": own.far}
    return build_detector(settings | flags, residues, _flag, own.sensors, outputs)


def _several_changed(
    model: Model, flags: dict[str, Any], residues: ResidualLaw | None
) -> Sequence[Detector | None]:
    """A parameter goes to the one detector that has it, and a rate is that of them all."""
    own, far = list(model.detectors), flags.pop("far", None)
    listed = ", ".join(each.kind for each in own)
    for key, value in flags.items():
        takers = [i for i, each in enumerate(own) if key in ("threshold", *each.parameters)]
        if len(takers) != 1:
            raise InputError(
                f"{_flag(key)}: {model.source} has {len(own)} detectors ({listed}), and "
                f"{len(takers) or 'none'} of them {'have' if takers else 'has'} a {key}. Edit the "
                "file, replace them all with --detector, or scale every threshold with --far."
            )
        i = takers[0]
        own[i] = _reset(own[i], {key: value}, residues, len(model.outputs)) or own[i]
    return own if far is None else at_joint_rate(own, far, residues, "--far")


def _own_rate(model: Model) -> float:
    if not 0 < (rate := model.false_alarm_rate) < 1:
        raise InputError(
            f"--detector: the model's own false-alarm rate is {rate:g}, which another kind cannot "
            "keep. Add --threshold, or --far with a rate strictly between 0 and 1."
        )
    return rate


def _flag(key: str) -> str:
    known = ("threshold", "far", *parameter_names())
    return f"--{key}" if key in known else "--detector" if key == "kind" else f"--detector: {key}"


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


def with_margin(model: Model, factor: float | Fraction | Decimal) -> Model:
    """The model with every parameter's range widened about its nominal value.

    Parameters
    ----------
    model : Model
    factor : float
        Multiplies the distance from the value to each end. Below 1, it narrows the ranges.

    Returns
    -------
    Model

    Raises
    ------
    InputError
        If the model has no ranges, a divisor would reach zero, or a delay would leave its line.

    Examples
    --------
    >>> from stealthbound.models import load_model, parse_model
    >>> from stealthbound.models.overrides import with_margin
    >>> text = load_model("heater").text.replace("= 147", "= 147, range = [140, 150]")
    >>> [float(end) for end in with_margin(parse_model(text, "heater"), 2).family.box[-1]]
    [133.0, 153.0]
    """
    if model.family is None:
        raise InputError(
            f"{model.source}: parameters: found none with a range that the plant uses, so there is "
            "none to widen. Add one, as in gain = { value = 2, range = [1.8, 2.2] }."
        )
    if (exact := number(factor, "margin")) < 0:
        raise InputError(f"margin: found {float(exact):g}. Give a factor of 0 or more.")
    widened = tuple(
        each._replace(range=Range(*(each.value + exact * (end - each.value) for end in each.range)))
        for each in model.family.parameters
    )
    family = replace(model.family, parameters=widened)
    if exact > 1:
        _require_defined(family, model.dt, f"margin: at a factor of {float(exact):g},")
    return replace(model, family=family)


def _require_defined(family: Family, dt: Fraction, opening: str) -> None:
    rows = (*family.A, *((*path.column, path.delay) for path in family.paths))
    entries = dict.fromkeys(entry for row in rows for entry in row)
    spans = {entry: span(entry, family.parameters, f"{opening} the plant") for entry in entries}
    for path in family.paths:
        low, high = spans[path.delay]
        if low < -_HAIR * dt:
            raise InputError(f"{opening} a delay would be negative.")
        if high > (longest := (len(path.taps) - 1) * dt) + _HAIR * dt:
            raise InputError(
                f"{opening} a delay outgrows its delay line, which holds {float(longest):g}. "
                "To go further, widen that range in the file."
            )
