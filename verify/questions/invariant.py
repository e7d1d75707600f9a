"""An N-step invariant set: the least multiple of the safe set that every run returns to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any, Literal, Unpack, cast

from ...models import InputError, Model
from ...models.values import positive, whole_number
from ...proofs import Rejected
from ...proofs.checker import TooRisky
from ...proofs.kernel.claims import Escapes, Region, Returns
from ...proofs.kernel.exact import ONE, ZERO, Extended, axes
from ...proofs.kernel.limits import MOST_STEPS
from ...proofs.kernel.loop import Loop
from ..conic import ConicEngine
from ..conic.ledger import merged
from ..engine import Budget, Decision, OutOfTime
from ..options import Options, Setting, choice, resolve_options
from ..results import (
    NO_RISK_BOUND,
    Evidence,
    Result,
    Verdict,
    checked,
    finite,
    solver_suffices,
    stated,
    unchecked,
    with_enough_kappa,
    write_query,
)


@dataclass(frozen=True, kw_only=True)
class InvariantResult(Result):
    """The answer of `invariant`.

    Attributes
    ----------
    verdict : Verdict
        "safe" if every run from the set is back in it at the last step. See also `stays_safe`.
    estimate : {"zero", "exact"}
        Where the observer started.
    depth : float or None
        The depth that was given, or the least on the grid that holds.
    peak : tuple of float or None
        A proved bound on each state's magnitude at every step on the way.
    stays_safe : bool or None
        Whether no run leaves the safe set on the way. None if that was not decided.
    leaves_at : int or None
        A step at which some run is outside the safe set.
    statement, horizon, kappa, engine, evidence, reason, proof, smtlib, notes
        As in every `Result`: the question, what backs the answer, what is left open, the files.

    Examples
    --------
    >>> from stealthbound.verify import invariant
    >>> result = invariant("ttc", steps=5, depth=0.3, noise="none")
    >>> print(result.verdict, result.stays_safe)
    safe False
    """

    verdict: Verdict
    estimate: str
    depth: float | None = None
    peak: tuple[float, ...] | None = None
    stays_safe: bool | None = None
    leaves_at: int | None = None

    def as_dict(self) -> dict[str, Any]:
        return (
            {"verdict": self.verdict}
            | super().as_dict()
            | {
                "steps": self.horizon,
                "estimate": self.estimate,
                "depth": self.depth,
                "peak": self.peak and finite(self.peak),
                "stays_safe": self.stays_safe,
                "leaves_at": self.leaves_at,
            }
        )


def invariant(
    model: Model | str | Path,
    *,
    steps: int,
    depth: float | None = None,
    grid: float = 0.1,
    estimate: Literal["zero", "exact"] = "zero",
    **options: Unpack[Options],
) -> InvariantResult:
    """Find an N-step invariant set of the loop with no attack, as a multiple of the safe set S.

        x_0 in depth * S    implies    x_N in depth * S

    The state may leave the set on the way, so its peak is bounded too. Training uses this set as
    the preferred region, to which the recovery controller must return.

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
        Every state needs both of its safety limits.
    steps : int
        N.
    depth : float, optional
        The multiple to test, up to 1. Default: find the least multiple of `grid` that holds.
    grid : float
    estimate : {"zero", "exact"}
        The observer starts at xhat_0 = 0, or at x_0.
    **options
        Of `Options`, chiefly `noise`, `risk`, `engine`, `timeout` and `out`.

    Returns
    -------
    InvariantResult

    Examples
    --------
    >>> from stealthbound.verify import invariant
    >>> result = invariant("ttc", steps=20, noise="none")
    >>> print(result.verdict, result.depth)
    safe 0.1
    """
    options["horizon"] = whole_number(steps, "--steps", most=MOST_STEPS)
    setting = resolve_options(model, **options)
    _require_plain(setting.model)
    estimate = choice(estimate, "--estimate", ("zero", "exact"))
    spacing = _share(grid, "--grid") if depth is None else _share(depth, "--depth")
    return with_enough_kappa(
        lambda count: _search(setting, spacing, depth is None, estimate, count)
    )


def _search(
    setting: Setting,
    spacing: Fraction,
    scan: bool,
    estimate: Literal["zero", "exact"],
    count: int | None,
) -> InvariantResult:
    n, steps = len(setting.model.states), setting.horizon
    # The region's faces at the last step; the axes for the peak, and the faces, at every step.
    count = (
        count or len({*axes(n), *axes(n, -1), *(face.row for face in setting.loop().faces)}) * steps
    )
    loop = setting.loop(count)
    _require_box(setting, loop)
    decisions: dict[int, Decision] = {}

    def holds(multiple: int) -> bool:
        region = Region(spacing * multiple, estimate).loop(loop)
        # Only the last of these proofs is checked, so each has a budget of its own to keep from.
        budget = setting.budget.share()
        decisions[multiple] = setting.engine.decide(region, steps, budget, first=steps)
        return decisions[multiple].safe_through >= steps

    most = int(1 / spacing) if scan else 1
    if loop.saturates:  # a larger region may saturate where a smaller one does not
        multiple = next((m for m in range(1, most) if holds(m) or setting.budget.spent), 0)
        if not multiple:
            holds(multiple := most)
    else:
        multiple = _least(holds, most, setting.budget)
    region = Region(spacing * multiple, estimate)
    decision = decisions[multiple]
    reasons = [each.reason for each in (decision, *decisions.values())]
    if scan and setting.budget.spent:
        reasons.append(f"{setting.budget.late}, so a smaller depth may hold too")
    result = InvariantResult(
        statement=setting.statement(loop, Escapes(region), count),
        engine=setting.engine_name,
        model=setting.model,
        smtlib=write_query(setting, region.loop(loop), steps),
        verdict=Verdict.UNKNOWN,
        estimate=estimate,
        reason=next(filter(None, reasons), None),
    )
    try:
        if decision.safe_through >= steps or not scan:
            result = _on_the_way(setting, result, region, decision)
        if decision.run:
            proof = replace(result.statement, claim=Escapes(region), run=decision.run, risk=None)
            proof, _, path = checked(setting, replace(proof, certificate=None), "escape")
            changes = {"evidence": Evidence.REPLAY, "statement": proof, "proof": path}
            result = replace(result, verdict=Verdict.UNSAFE, **changes)
    except TooRisky:
        raise
    except (Rejected, OutOfTime) as error:
        return replace(result, verdict=Verdict.UNKNOWN, reason=unchecked(error))
    if result.verdict is Verdict.UNKNOWN and not result.reason:
        return replace(result, reason=f"step {steps} was left undecided")
    return result


def _least(holds: Callable[[int], bool], most: int, budget: Budget) -> int:
    """The least of 1..most that holds, or `most` if none does.

    Without saturation, the worst value of a face is a * depth + b, with b >= 0 from the noise, and
    its limit is level * depth. So a depth that holds makes every larger one hold.
    """
    if not holds(most):
        return most
    fails = 0
    while fails + 1 < most and not budget.spent:
        middle = (fails + most) // 2 if fails else 1
        fails, most = (fails, middle) if holds(middle) else (middle, most)
    return most


def _on_the_way(
    setting: Setting, result: InvariantResult, region: Region, decision: Decision
) -> InvariantResult:
    loop, steps = result.statement.loop, setting.horizon
    n, start = len(loop.states), region.loop(loop)
    if setting.engine_name == "smt" and not solver_suffices(loop):
        return replace(result, reason=NO_RISK_BOUND)
    engine = setting.engine
    if setting.engine_name != "smt":
        engine = cast(ConicEngine, engine).mergeable_with(decision.certificate)
    extent = engine.extent(start, axes(n) + axes(n, -1), steps, setting.budget.share(0.6))
    way = engine.decide(replace(start, safe=loop.safe), steps, setting.budget)
    peak: list[Extended] = [stated(max(*extent.upper[i], *extent.upper[n + i])) for i in range(n)]
    stays = way.safe_through >= steps
    result = replace(
        result,
        depth=float(region.depth),
        peak=tuple(float(value) for value in peak),
        stays_safe=False if way.run else stays or None,
        leaves_at=way.run.steps if way.run else None,
        reason=result.reason or extent.reason or (None if way.run else way.reason) or None,
    )
    if decision.safe_through < steps:
        return result
    proof = replace(result.statement, claim=Returns(region, peak, stays))
    if decision.certificate is None:
        return replace(result, verdict=Verdict.SAFE, evidence=Evidence.SOLVER, statement=proof)
    parts = [extent.certificate, decision.certificate, way.certificate if stays else None]
    proof = replace(proof, certificate=merged([part for part in parts if part]))
    proof, _, path = checked(setting, proof, "invariant")
    return replace(
        result, verdict=Verdict.SAFE, evidence=Evidence.CERTIFICATE, statement=proof, proof=path
    )


def _share(value: float, flag: str) -> Fraction:
    share = positive(value, flag)
    if not 1e-12 <= share <= 1:
        raise InputError(f"{flag}: found {value}. Give a share of the safe set, from 1e-12 to 1.")
    return share


def _require_plain(model: Model) -> None:
    """A run is back in the region only if all that the loop remembers is."""
    if model.family:
        found, advice = "parameters: have ranges", "Take the ranges out"
    elif model.compensator:
        found, advice = "controller: is a PID or another compensator", "Use a gain K, or Q and R"
    elif model.declared is not None:
        found = "plant: has a delay, a transfer function or an estimated disturbance"
        advice = "State it by A, B and C alone"
    else:
        return
    raise InputError(
        f"{model.source}: {found}, and a region in the declared states does not say where the rest "
        f"of such a loop is. {advice}; or use `reach --horizon inf`, which bounds it for all time."
    )


def _require_box(setting: Setting, loop: Loop) -> None:
    source = setting.model.source
    for name, allowed in zip(loop.states, Region(ONE, "zero").loop(loop).initial):
        if not allowed.bounded:
            raise InputError(
                f"{source}: safe.{name}: found no finite range, and the region is a multiple of "
                f"the safe set. Give {name} both limits in [safe]."
            )
    for name, _, allowed in loop.safe:
        if not allowed.holds(ZERO):
            raise InputError(
                f"{source}: safe: the range of {name} leaves out 0, where the controller steers. "
                "State the limits relative to the operating point."
            )
