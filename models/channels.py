"""Taking channels away from the attacker: for good, or for some steps in every period."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from .errors import InputError, suggest
from .model import AuthenticSteps, Model, Range
from .values import whole_number

MAX_PHASES = 10_000


def with_protected(model: Model, names: Sequence[str]) -> Model:
    """The model with these inputs and outputs honest."""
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
    """The model with this sensor authentic for `steps` steps in every `period`."""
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
