"""Input, output and I/O delays, as a model's `delay` and `output_delay`."""

from decimal import Decimal

import numpy as np

from ..errors import InputError
from ..size_limits import MAX_DELAY
from .draft import Draft
from .scopes import fitted, plain_key, shape, size_text
from .timing import unit_length

_ON_INPUTS = ("inputdelay", "delay", "delays", "timedelay", "transportdelay", "deadtime")
_SIDES = dict.fromkeys(_ON_INPUTS, "input") | {"outputdelay": "output"}
_SIDES |= {"iodelay": "both", "iodelaymatrix": "both"}
_ABSORB = "In MATLAB, turn it into states: absorbDelay(c2d(sys, Ts))."


def delay_keys(variables: dict[str, object]) -> list[str]:
    """Those that are not zero."""
    return [
        key
        for key, value in variables.items()
        if plain_key(key) in _SIDES and shape(value) and abs(value).max() != 0  # pyright: ignore[reportArgumentType]
    ]


def read_delays(draft: Draft, unit: str | None) -> None:
    """Call it once the kind of time and dt are settled, and are still in the file's unit."""
    scope, (_, p, m) = draft.plant.scope, draft.plant.sizes
    keys = delay_keys(dict(scope.variables))
    if unit and (not keys or scope.is_object or (unit, draft.time) == ("steps", "continuous")):
        raise InputError("--delay-unit: the file leaves no such choice open. Leave it out.")
    if not keys or draft.time is None:
        return
    sides = [_SIDES[plain_key(key)] for key in keys]
    if len(set(sides)) < len(sides):
        raise InputError(f"found the time delays {', '.join(keys)}. Save only those that apply.")
    step = Decimal(repr(draft.dt or 1))
    in_steps = draft.time == "discrete" and _in_steps(draft, keys[0], unit)
    sizes = {"input": (1, p), "output": (m or 1, 1), "both": (m or 1, p)}
    found = {side: np.full(size, Decimal(0)) for side, size in sizes.items()}
    for key, side in zip(keys, sides):
        found[side] = found[side] + _values(draft, key, sizes[side]) * (step if in_steps else 1)
    paths, late = found["input"] + found["both"], found["output"]
    if draft.transfer:
        paths, late = paths + late, late * 0
    elif (paths != paths[0]).any():
        raise InputError(
            "found a time delay that differs from one output to another, which only a transfer "
            f"function can have. Save tf(sys). Or, {_ABSORB[0].lower()}{_ABSORB[1:]}"
        )
    if draft.dt or draft.time == "discrete":
        paths, late = _on_the_grid(draft, paths, late, step)
    length = unit_length(draft.unit) if draft.dt or draft.time == "continuous" else 1
    if paths.any():
        rows = (paths * length).tolist()
        draft.delay = rows if (paths != paths[0]).any() else rows[0]
    if late.any():
        draft.output_delay = (late * length).ravel().tolist()


def _in_steps(draft: Draft, key: str, unit: str | None) -> bool:
    """MATLAB's discrete systems count their delays in steps. A loose variable may not."""
    if unit is None and not draft.plant.scope.is_object and draft.dt not in (None, 1):
        draft.doubts.append(
            f"The time delay {draft.plant.scope.label(key)} may count steps or time. "
            "Add --delay-unit steps or --delay-unit time."
        )
    return unit != "time"


def _values(draft: Draft, key: str, size: tuple[int, int]) -> np.ndarray:
    scope = draft.plant.scope
    value, label = scope.variables[key], scope.label(key)
    shapes = [(1, 1), size, *([size[::-1]] if 1 in size else [])]
    if not any(fitted(value, *each) for each in shapes):
        raise InputError(
            f"{label}: found a time delay of size {size_text(value)}, and wanted one number or "
            f"{size[0]} x {size[1]}. If it is no part of the plant, save the rest alone."
        )
    values = scope.matrix(key)
    if values.min() < 0:
        raise InputError(f"{label}: found a negative time delay. Correct it.")
    draft.used.add(label)
    draft.found.append(f"the time delay {label}")
    if not scope.is_object and plain_key(key) in _ON_INPUTS[1:]:
        draft.assumed.append(f"{label} is a dead time on the plant's inputs")
    exact = np.array([Decimal(repr(each)) for each in values.ravel().tolist()])
    return exact.reshape(size if exact.size > 1 else (1, 1))


def _on_the_grid(
    draft: Draft, paths: np.ndarray, late: np.ndarray, step: Decimal
) -> tuple[np.ndarray, np.ndarray]:
    """A discrete plant's delays, and any delay of an output, must be whole steps."""
    if max(paths.max(), late.max()) > MAX_DELAY * step:
        raise InputError(
            f"found a time delay of over {MAX_DELAY} steps of {step}, which is the limit. "
            "Check the units, or sample less often."
        )

    def rounded(value: Decimal) -> Decimal:
        nearest = round(value / step) * step
        return nearest if abs(value - nearest) < step / 10**9 else value

    paths, late = (np.vectorize(rounded, otypes=[object])(each) for each in (paths, late))
    parts = set((late % step).ravel())
    if draft.time == "discrete" and (any(parts) or (paths % step).any()):
        if draft.doubts:
            return paths, late
        raise InputError(
            "found a time delay that is not a whole number of steps, in a discrete plant. Round "
            "it, or save the continuous plant."
        )
    if len(parts) > 1:
        raise InputError(
            f"found time delays on the outputs that differ by a fraction of a step. {_ABSORB}"
        )
    if part := parts.pop():
        draft.assumed.append(
            f"{part} of the outputs' delay is moved to the inputs, as only they can hold a "
            "fraction of a step. The outputs are the same, and the states are that much later"
        )
    return paths + part, late - part
