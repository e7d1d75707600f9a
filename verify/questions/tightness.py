"""How tight `reach` makes its table: the tolerance, and the search that meets it."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ...models import InputError
from ...models.linalg import Array
from ...models.values import positive
from ...proofs.kernel.exact import Vector
from ...proofs.kernel.system import System
from ..conic import ConicEngine, linear_extent
from ..conic.gaps import shortfall
from ..conic.search import Saturates
from ..conic.turns import Allowance, split_extent
from ..engine import Extent
from ..options import Setting
from ..results import with_room

LEAST_TOLERANCE = 1e-5
"""The default is tighter still."""


def is_conic(setting: Setting) -> bool:
    """Whether the conic engine is asked directly, about one plant with fixed detectors."""
    return isinstance(setting.engine, ConicEngine)


def valid_tolerance(given: float, setting: Setting) -> float:
    tolerance = float(positive(given, "--tolerance"))
    if not LEAST_TOLERANCE <= tolerance < 1:
        raise InputError(
            f"--tolerance: found {tolerance:g}. Give a share from {LEAST_TOLERANCE:g} to below 1, "
            "such as 0.01 for 1%, or leave it out for the tightest bounds."
        )
    if setting.forever or not is_conic(setting):
        others = {
            "--horizon inf": setting.forever,
            "ranges of parameters": setting.model.family,
            "--engine smt": setting.engine_name == "smt",
            "a detector policy": True,
        }
        what = next(name for name, holds in others.items() if holds)
        raise InputError(f"--tolerance: does not apply with {what}. Leave it out.")
    return tolerance


def tabulated(
    setting: Setting,
    rows: Sequence[Vector],
    count: int,
    tolerance: float | None,
    first_try: bool,
    peaks: bool = False,
) -> tuple[int, Extent]:
    """The conic engine's bounds, and the count of dual bounds that their kappa allows for.

    To show that no clip acts takes a bound on each command, which shares the risk. On the
    `first_try` those are counted beforehand, so that the table need not be made a second time.
    """
    loop, horizon, budget, linear = setting.loop(count), setting.horizon, setting.budget, count
    if (
        first_try
        and not peaks
        and setting.risk is not None
        and loop.saturates
        and loop.may_be_linear
    ):
        ends = sum(math.isfinite(end) for limits in System(loop).limits for end in limits)
        if (needed := setting.dual_bounds(len(rows) + ends)) > count:
            linear = with_room(needed)
    with suppress(Saturates):
        loop = setting.loop(linear)
        return linear, linear_extent(loop, rows, horizon, budget, peaks, tolerance)
    allowance = None if setting.risk is None else Allowance(count, setting.loop)
    loop = setting.loop(count)
    extent, own = split_extent(loop, rows, horizon, budget, peaks, tolerance, allowance=allowance)
    return own or count, extent


def achieved_tolerance(
    extent: Extent, table: Array, names: Sequence[str], tolerance: float | None
) -> tuple[float | None, str]:
    """The largest shortfall of the bounds that are finite in the table, and where it is too large.

    The rows are those of the names, and then their negatives.
    """
    if tolerance is None or not (finite := np.isfinite(table)).any():
        return None, ""
    upper = np.where(finite, np.array(extent.upper, dtype=object), 0).astype(float)
    attained = np.array(extent.attained)
    gaps = np.where(finite, shortfall(upper, attained, np.roll(attained, len(names), axis=0)), 0.0)
    row, step = divmod(int(gaps.argmax()), gaps.shape[1])
    name = names[row % len(names)]
    short = f"no run was found within the tolerance of the bound on {name} at step {step}"
    return float(gaps.max()), short if gaps.max() > tolerance else ""
