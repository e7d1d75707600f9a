"""How far can a stealthy attacker push each state?"""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack, cast

import numpy as np

from ..models import InputError, Model
from ..models.linalg import Array
from ..proofs import Rejected
from ..proofs.checker import TooRisky
from ..proofs.claims import Reach, axes
from ..proofs.exact import Range
from ..proofs.loop import Limit, Loop
from .conic import ConicEngine
from .engine import Extent
from .results import (
    NO_RISK_BOUND,
    Evidence,
    Result,
    checked,
    finite,
    physical_up,
    solver_suffices,
    stated,
    with_enough_kappa,
    write_query,
)
from .setting import Options, Setting, settle
from .structure import growth_cause

_MOST_ENTRIES = 2_000_000


@dataclass(frozen=True, kw_only=True, eq=False)
class ReachResult(Result):
    lower: Array
    upper: Array
    """[step][state]: proved physical bounds. Infinite where there is none. Where no run is stealthy
    for that long, lower is inf and upper is -inf. With no horizon there is one row, for all time.
    """
    complete: bool
    """The search ended, and every infinite bound is the truth."""
    unbounded: tuple[tuple[str, int], ...] = ()
    """Each state that can be pushed without limit, with the first step at which it can."""
    every_run_alarms_by: int | None = None
    growth: str | None = None
    """With no horizon: why the reach grows without bound, if it does."""

    @property
    def deviations(self) -> tuple[Array, Array]:
        """The lower and upper bounds, less the operating point."""
        offsets = np.array(self.statement.loop.offsets("states"), dtype=float)
        return self.lower - offsets, self.upper - offsets

    def as_dict(self) -> dict[str, Any]:
        return super().as_dict() | {
            "growth": self.growth,
            "complete": self.complete,
            "unbounded": [{"state": state, "step": step} for state, step in self.unbounded],
            "every_run_alarms_by": self.every_run_alarms_by,
            "lower": [finite(row) for row in self.lower.tolist()],
            "upper": [finite(row) for row in self.upper.tolist()],
        }


def reach(model: Model | str | Path, **options: Unpack[Options]) -> ReachResult:
    """Proved bounds on every state at every step, over all stealthy runs. See `Options`."""
    return bound_states(settle(model, **options))


def bound_states(setting: Setting, peaks: bool = False) -> ReachResult:
    """With `peaks`, only each state's extremes over all steps need to be tight."""
    return with_enough_kappa(lambda count: _bound_states(setting, peaks, count))


def _bound_states(setting: Setting, peaks: bool, count: int | None) -> ReachResult:
    n, loop, cause = len(setting.model.states), setting.loop(), None
    if (entries := 2 * n * (setting.horizon + 1) * len(loop.phases)) > _MOST_ENTRIES:
        raise InputError(
            f"--horizon: {setting.horizon} steps make a table of {entries} bounds; the limit is "
            f"{_MOST_ENTRIES}. Shorten it, or use `certify`, which needs no table."
        )
    count = count or max(2 * n, len(loop.faces)) * setting.horizon * len(loop.phases)
    loop, rows = setting.loop(count), axes(n) + axes(n, -1)
    if setting.forever:
        cause = growth_cause(setting.model)
        stride, extent = ConicEngine().extent_forever(loop, rows, setting.budget, cause is not None)
        setting = replace(setting, horizon=stride)
    elif peaks and setting.engine_name == "conic":
        extent = cast(ConicEngine, setting.engine).extent(
            loop, rows, setting.horizon, setting.budget, peaks
        )
    else:
        extent = setting.engine.extent(loop, rows, setting.horizon, setting.budget)
    if not (extent.certificate or solver_suffices(loop)):
        extent = Extent([[math.inf] * len(values) for values in extent.upper], reason=NO_RISK_BOUND)
    claimed = [[stated(value) for value in values] for values in extent.upper]
    claim = Reach([[-value for value in row] for row in zip(*claimed[n:])], list(zip(*claimed[:n])))
    pairs = zip(extent.upper, map(loop.offset, rows))
    table = np.array([[physical_up(value, offset) for value in values] for values, offset in pairs])
    proof, path, reason = setting.statement(loop, claim, count), None, extent.reason
    evidence = Evidence.SOLVER if setting.engine_name == "smt" else None
    if extent.certificate:
        try:
            proof = replace(proof, certificate=extent.certificate)
            proof, _, path = checked(setting, proof, "reach")
            evidence = Evidence.CERTIFICATE
        except TooRisky:
            raise
        except Rejected as rejection:
            table[:], evidence = math.inf, None
            reason = f"the checker rejected what the search found: {rejection}"
    missing = {(int(i), int(k)) for i, k in np.argwhere(table == math.inf)} - extent.unbounded
    first: dict[str, int] = {}
    for row, step in sorted(extent.unbounded, key=lambda pair: (pair[1], pair[0] % n)):
        first.setdefault(loop.states[row % n], step)
    return ReachResult(
        statement=proof,
        engine=setting.engine_name,
        notes=setting.notes,
        evidence=evidence,
        reason=reason or None,
        proof=path,
        smtlib=write_query(setting, _envelope(loop, claim)) if setting.smtlib else None,
        lower=-table[n:].T + 0.0,
        upper=table[:n].T,
        growth=cause if missing else None,
        complete=(not missing or cause is not None) and not (reason and setting.budget.spent),
        unbounded=tuple(first.items()),
        every_run_alarms_by=extent.alarm_by,
    )


def _envelope(loop: Loop, claim: Reach) -> Loop:
    """The loop whose safe set is the box around all the bounds."""
    ranges = map(Range, map(min, zip(*claim.lower)), map(max, zip(*claim.upper)))
    return replace(loop, safe=tuple(map(Limit, loop.states, axes(len(loop.states)), ranges)))
