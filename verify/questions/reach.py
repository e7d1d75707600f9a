"""The reachable set under stealthy attacks, bounded by a box at each step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import neg
from pathlib import Path
from typing import Any, NamedTuple, Unpack, cast

import numpy as np

from ...models import InputError, Model
from ...models.linalg import Array
from ...models.simulation.stepper import Flags
from ...proofs import Rejected
from ...proofs.checker import TooRisky
from ...proofs.kernel.claims import Reach
from ...proofs.kernel.exact import ZERO, Extended, Range, Vector, axes
from ...proofs.kernel.loop import Limit, Loop
from ..conic import ConicEngine
from ..engine import Extent, OutOfTime
from ..engine_choice import certifying_engine
from ..options import Options, Setting, resolve_options
from ..results import (
    NO_RISK_BOUND,
    Evidence,
    Result,
    checked,
    finite,
    physical_row,
    solver_suffices,
    stated,
    unchecked,
    with_enough_kappa,
    write_query,
)
from ..structure.analysis import growth_within
from .caveats import Unattacked, caveat_fields, find_unattacked, find_weak_plants, written
from .reported import Reported, multiple_of
from .tightness import achieved_tolerance, is_conic, tabulated, valid_tolerance

_MOST_ENTRIES = 2_000_000
"""Each bound is an exact number in memory and in the proof file."""


class Band(NamedTuple):
    """Proved bounds on one quantity at each step, in physical units."""

    lower: Array
    upper: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class ReachResult(Result):
    """The answer of `reach`: an outer bound on the reachable set at each step.

    Attributes
    ----------
    lower, upper : ndarray
        [step, state]: proved bounds in physical units, infinite where there is none. Where no run
        is stealthy for that long, lower is inf and upper is -inf. With no horizon there is one
        row, for all time. Only the states that the model declares are listed.
    outputs : mapping of str to (ndarray, ndarray)
        The same for each output's true value, with no noise and no injection: its `lower` and
        `upper` by step. An output that an input reaches at once is left out.
    complete : bool
        The search ended, and every infinite bound is the truth, and any tolerance is met.
    unbounded : tuple of (str, int)
        Each state or output that can be pushed without limit, with the first step at which it can.
    every_run_alarms_by : int or None
        Set if no run gets past this step without an alarm.
    growth : str or None
        With no horizon: why the reachable set grows without bound, if it does.
    without_attacker : Unattacked or None
        Set if a run with no injection was found that leaves the safe set, alarms or not.
    tolerance, achieved_tolerance : float or None
        If one was asked for: that share, and the largest share by which a finite bound can exceed
        the worst case, going by runs in doubles. It is inf if no run vouches for some bound.
    statement, horizon, kappa, engine, evidence, reason, proof, smtlib, notes, doubts, weak_plants
        As in every `Result`: the question, what backs the answer, what is left open, the files.

    Examples
    --------
    >>> from stealthbound.verify import reach
    >>> result = reach("ttc", horizon=3, noise="none")
    >>> result.lower.shape, result.complete
    ((4, 2), True)
    """

    lower: Array
    upper: Array
    complete: bool
    unbounded: tuple[tuple[str, int], ...] = ()
    every_run_alarms_by: int | None = None
    growth: str | None = None
    without_attacker: Unattacked | None = None
    outputs: Mapping[str, Band] = field(default_factory=dict)
    tolerance: float | None = None
    achieved_tolerance: float | None = None

    @property
    def bands(self) -> dict[str, Band]:
        """The bounds by name: of the declared states, then of the other outputs."""
        loop = self.statement.loop
        bands = dict(zip(loop.states, map(Band, self.lower.T, self.upper.T)))
        states, rows = axes(len(loop.states))[: loop.declared], loop.true_outputs
        others = (name for name in self.outputs if rows[name] not in states)
        return bands | {f"{n} (output)" if n in bands else n: self.outputs[n] for n in others}

    @property
    def bounded_through(self) -> int:
        """Up to this step, nothing lacks a bound that it could have. -1 if something does at 0."""
        firsts, reported = dict(self.unbounded), Reported.of(self.statement.loop)
        bands = [*map(Band, self.lower.T, self.upper.T)]
        bands += (self.outputs[n] for n in reported.names[len(bands) :] if n in self.outputs)
        ends = np.array([firsts.get(name, math.inf) for name in reported.names[: len(bands)]])
        lacking = np.array([(high == math.inf) | (low == -math.inf) for low, high in bands]).T
        steps = np.flatnonzero((lacking & (np.arange(len(lacking))[:, None] < ends)).any(axis=1))
        return int(steps[0] if len(steps) else len(lacking)) - 1

    @property
    def deviations(self) -> tuple[Array, Array]:
        """The lower and upper bounds, less the operating point."""
        loop = self.statement.loop
        offsets = np.array(loop.offsets("states")[: loop.declared], dtype=float)
        return self.lower - offsets, self.upper - offsets

    def most(self, row: Vector) -> Array:
        """For each step, the most that row . x can be, as a deviation. It is an output's bound if
        the row is a multiple of one, and otherwise what the box around the states allows."""
        loop, names = self.statement.loop, list(self.outputs)
        n, rows = self.lower.shape[1], loop.true_outputs
        if any(row) and (found := multiple_of([rows[name] for name in names], row)):
            name, factor = names[found[0]], float(found[1])
            offset = float(loop.offsets("outputs")[loop.outputs.index(name)])
            return factor * (self.outputs[name][factor > 0] - offset)
        if any(row[n:]):
            return np.full(len(self.upper), math.inf)
        weights = np.array(row[:n], dtype=float)
        return np.where(weights < 0, *self.deviations)[:, weights != 0] @ weights[weights != 0]

    def as_dict(self) -> dict[str, Any]:
        data = super().as_dict() | caveat_fields(self.without_attacker, self.every_run_alarms_by)
        achieved = self.achieved_tolerance
        return data | {
            "bounded_through": None if self.horizon == math.inf else self.bounded_through,
            "growth": self.growth,
            "complete": self.complete,
            "tolerance": self.tolerance,
            "achieved_tolerance": None if achieved == math.inf else achieved,
            "unbounded": [{"state": state, "step": step} for state, step in self.unbounded],
            "every_run_alarms_by": self.every_run_alarms_by,
            "lower": [finite(row) for row in self.lower.tolist()],
            "upper": [finite(row) for row in self.upper.tolist()],
            "outputs": {
                name: {"lower": finite(low.tolist()), "upper": finite(high.tolist())}
                for name, (low, high) in self.outputs.items()
            },
        }


def reach(
    model: Model | str | Path, *, tolerance: float | None = None, **options: Unpack[Options]
) -> ReachResult:
    """Bound the reachable set under stealthy attacks, by a box at each step.

    For the loop that `certify` describes, and every run with no alarm at steps 0..k-1::

        lower[k, i] <= x_k[i] <= upper[k, i]

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
    tolerance : float, optional
        Let each bound exceed the true worst case by this share of it, such as 0.01, which is
        quicker. The bounds are still proved. Default: about six digits.
    **options
        Any of `Options`; usually `horizon` (the last step, or "inf"), `noise` ("gaussian",
        "bounded" or "none"), `risk`, the detector's `threshold` or `far`, `timeout` and `out`.

    Returns
    -------
    ReachResult
        The proved bounds, in physical units. They may be infinite.

    Examples
    --------
    >>> from stealthbound.verify import reach
    >>> reach("ttc", horizon=3, noise="none").upper[3].round(1).tolist()
    [4.9, 18.7]
    >>> reach("ttc", horizon=3, tolerance=0.01).achieved_tolerance <= 0.01
    True
    """
    setting = resolve_options(model, **options)
    tolerance = None if tolerance is None else valid_tolerance(tolerance, setting)
    unattacked = find_unattacked(setting, setting.loop())
    weak = find_weak_plants(setting)
    result = bound_states(setting, tolerance=tolerance)
    return replace(result, without_attacker=written(setting, unattacked), weak_plants=weak)


def bound_states(
    setting: Setting, peaks: bool = False, tolerance: float | None = None
) -> ReachResult:
    """With `peaks`, only each state's extremes over all steps need to be tight, and a loop
    that declares all its states gets no bounds for the outputs' sake alone."""
    return with_enough_kappa(lambda count: _bound_states(setting, peaks, tolerance, count))


def _bound_states(
    setting: Setting, peaks: bool, tolerance: float | None, count: int | None
) -> ReachResult:
    loop, cause = setting.loop(), None
    reported = Reported.of(loop, not peaks or loop.declared is not None)
    if not (n := len(reported.rows)):
        raise InputError(
            f"{setting.model.source}: plant: declares no state, and an input reaches every output "
            "at once, so there is nothing to bound. Give the plant a delay or a small lag."
        )
    declared = len(loop.states[: loop.declared])
    own = None if n == declared == len(loop.states) else reported.rows
    if (entries := 2 * n * (setting.horizon + 1) * len(loop.phases)) > _MOST_ENTRIES:
        raise InputError(
            f"--horizon: {setting.horizon} steps make a table of {entries} bounds; the limit is "
            f"{_MOST_ENTRIES}. Shorten it, or use `certify`, which needs no table."
        )
    first_try = count is None
    count = count or setting.dual_bounds(max(2 * n, len(loop.faces)))
    loop, rows = setting.loop(count), [*reported.rows, *(tuple(map(neg, r)) for r in reported.rows)]
    if setting.forever:
        cause = growth_within(setting.model, setting.budget)
        engine = certifying_engine(loop)
        stride, extent = engine.extent_forever(loop, rows, setting.budget, cause is not None)
        setting = replace(setting, horizon=stride)
    elif is_conic(setting):
        count, extent = tabulated(setting, rows, count, tolerance, first_try, peaks)
        loop = setting.loop(count)
    elif peaks and setting.engine_name == "conic":
        extent = cast(ConicEngine, setting.engine).extent(
            loop, rows, setting.horizon, setting.budget, peaks
        )
    else:
        extent = setting.engine.extent(loop, rows, setting.horizon, setting.budget)
    if not (extent.certificate or solver_suffices(loop)):
        extent = Extent([[math.inf] * len(values) for values in extent.upper], reason=NO_RISK_BOUND)
    cut_short = bool(extent.reason) and setting.budget.spent
    shape = len(rows), len(extent.upper[0])
    table, unbounded = np.full(shape, math.inf), np.zeros(shape, dtype=bool)
    for cell in extent.unbounded:
        unbounded[cell] = True
    claim = Reach([(-math.inf,) * n] * shape[1], [(math.inf,) * n] * shape[1], own)
    outputs = _outputs(loop, reported, table.tolist())
    proof, path, evidence, alarm_by = setting.statement(loop, claim, count), None, None, None
    reason = extent.reason
    try:
        if not cut_short or any(values.count(math.inf) < len(values) for values in extent.upper):
            with setting.budget.checking():
                claim, bounds = _tabled(loop, extent, rows, own)
                bands = _outputs(loop, reported, extent.upper)
            found = replace(proof, claim=claim, certificate=extent.certificate)
            if extent.certificate:
                found, _, path = checked(setting, found, "reach")
                evidence = Evidence.CERTIFICATE
            elif setting.engine_name == "smt":
                evidence = Evidence.SOLVER
            proof, table, outputs, alarm_by = found, bounds, bands, extent.alarm_by
        missing = (table == math.inf) & ~unbounded
        if missing.any() and not cause:
            reason = _why_missing(reported.names, extent, missing, setting.forever)
    except TooRisky:
        raise
    except (Rejected, OutOfTime) as error:
        missing, reason, cut_short = ~unbounded, unchecked(error), True
    achieved, short = achieved_tolerance(extent, table, reported.names, tolerance)
    first: dict[str, int] = {}
    for row, step in sorted(extent.unbounded, key=lambda pair: (pair[1], pair[0] % n)):
        first.setdefault(reported.names[row % n], step)
    return ReachResult(
        statement=proof,
        engine=setting.engine_name,
        notes=setting.notes,
        doubts=setting.model.doubts,
        model=setting.model,
        evidence=evidence,
        reason=reason or short or None,
        proof=path,
        smtlib=write_query(setting, _envelope(loop, reported, claim)) if setting.smtlib else None,
        lower=-table[n : n + declared].T + 0.0,
        upper=table[:declared].T,
        outputs=outputs,
        growth=cause if missing.any() else None,
        complete=(not missing.any() or cause is not None) and not (cut_short or short),
        tolerance=tolerance,
        achieved_tolerance=achieved,
        unbounded=tuple(first.items()),
        every_run_alarms_by=alarm_by,
    )


def _tabled(
    loop: Loop, extent: Extent, rows: Sequence[Vector], own: Sequence[Vector] | None
) -> tuple[Reach, Array]:
    """The claim, and the physical bounds [row][step]."""
    n, claimed = len(rows) // 2, [list(map(stated, values)) for values in extent.upper]
    lower = zip(*(map(neg, values) for values in claimed[n:]))
    table = np.array(list(map(physical_row, extent.upper, map(loop.offset, rows))))
    return Reach(list(lower), list(zip(*claimed[:n])), own), table


def _outputs(
    loop: Loop, reported: Reported, upper: Sequence[Sequence[Extended]]
) -> dict[str, Band]:
    """From upper bounds [row][step] on the reported rows, and then on their negatives."""
    offsets, n = dict(zip(loop.outputs, loop.offsets("outputs"))), len(reported.rows)

    def side(name: str, sign: int) -> Array:
        i, factor = reported.outputs[name]
        bounds = upper[i if sign * factor > 0 else n + i]
        if abs(factor) != 1:
            bounds = [abs(factor) * each if factor else ZERO for each in bounds]
        return sign * np.array(physical_row(bounds, sign * offsets[name])) + 0.0

    return {name: Band(side(name, -1), side(name, 1)) for name in reported.outputs}


def _why_missing(names: Sequence[str], extent: Extent, missing: Flags, forever: bool) -> str:
    """Why the first bound that is missing is. `missing` is indexed [row][step]."""
    step = int(missing.any(axis=0).argmax())
    row = int(missing[:, step].argmax())
    where = "" if forever else f" at step {step}"
    name = names[row % len(names)]
    if extent.upper[row][step] != math.inf:
        return f"the bound on {name} outgrows doubles{where}"
    return extent.reason or f"the search found no bound on {name}{where}"


def _envelope(loop: Loop, reported: Reported, claim: Reach) -> Loop:
    """The loop whose safe set is the box around all the bounds."""
    ranges = map(Range, map(min, zip(*claim.lower)), map(max, zip(*claim.upper)))
    return replace(loop, safe=tuple(map(Limit, reported.names, reported.rows, ranges)))
