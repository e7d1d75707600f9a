"""Proved bounds, step by step, against the safe limits."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..models.linalg import Array
from ..proofs import Proof
from ..proofs.checker import table_of
from ..proofs.formats.write import float_up
from ..proofs.kernel.claims import Reach, Returns
from ..proofs.kernel.exact import axes as unit_rows
from ..verify import CertifyResult, InvariantResult, ReachResult
from ..verify.attacks.witness import float_model
from ..verify.questions.reported import multiple_of
from ..verify.results import physical_up
from .drawing import BLUE, GREEN, drawable, finished, note, panels
from .quantities import MOST_PANELS, Quantity, chosen, limited_states, quantities

Bands = dict[Quantity, tuple[Array, Array]]
"""The lower and the upper bound at each step, in physical units."""


def reach_tube(result: ReachResult, certified: CertifyResult | None = None) -> Figure:
    """Reach bounds the states and the outputs; `certified` adds the constraints."""
    bands = _reach_bands(result.statement, result.lower, result.upper)
    if certified:
        faces = _face_bands(certified.statement, certified.bounds)
        bands |= {each: band for each, band in faces.items() if _is_new(each, bands)}
    return _tube(result.statement, bands, "how far a stealthy attacker can push")


def certified_tube(result: CertifyResult) -> Figure:
    bands = _face_bands(result.statement, result.bounds)
    return _tube(result.statement, bands, "the bounds that were proved")


def proof_tube(proof: Proof) -> Figure:
    """The bounds of a certificate that the checker has accepted."""
    loop, claim = proof.loop, proof.claim
    if isinstance(claim, Returns):
        return _peaks(proof, float(claim.region.depth), list(map(float_up, claim.peak)))
    if isinstance(claim, Reach):
        bands = _reach_bands(proof)
    else:
        table = table_of(proof, loop)
        steps = range(1 if proof.forever else proof.horizon + 1)
        bounds = [
            [physical_up(value, loop.offset(face.row)) for value in table.upper(face.row, steps)]
            for face in loop.faces
        ]
        bands = _face_bands(proof, bounds)
    return _tube(proof, bands, "the bounds that were proved")


def region_tube(result: InvariantResult) -> Figure:
    return _peaks(result.statement, result.depth, result.peak or ())


def _peaks(proof: Proof, depth: float | None, peak: Sequence[float]) -> Figure:
    origin = float_model(proof.loop).offset("states")
    size = np.tile(peak or math.inf + origin, (proof.horizon + 1, 1))
    bands = _state_bands(proof, origin - size, origin + size)
    if proof.loop.declared is not None:
        for each in quantities(float_model(proof.loop)):
            if each.state is None:
                most = size[:, each.row != 0] @ np.abs(each.row[each.row != 0])
                bands[each] = each.offset - most, each.offset + most
    return _tube(proof, bands, "the peak on the way back to the region", depth)


def _state_bands(proof: Proof, lower: Array, upper: Array) -> Bands:
    found = limited_states(float_model(proof.loop))
    return {each: (lower[:, each.state], upper[:, each.state]) for each in found}


def _reach_bands(proof: Proof, lower: Array | None = None, upper: Array | None = None) -> Bands:
    """The claim's bounds. `lower` and `upper` are the states' own, in physical units."""
    loop, claim, model = proof.loop, proof.claim, float_model(proof.loop)
    assert isinstance(claim, Reach)
    units = unit_rows(len(loop.states))
    rows, named = list(claim.rows or units), loop.true_outputs
    outputs = [e for e in quantities(model) if e.state is None and e.name in named]
    states = limited_states(model)
    if outputs and not any(each.limited for each in states) and len(states) > MOST_PANELS:
        states = []
    bands: Bands = {}
    for each in (*outputs, *states):
        if lower is not None and upper is not None and each.state is not None:
            bands[each] = lower[:, each.state], upper[:, each.state]
        elif found := multiple_of(
            rows, named[each.name] if each.state is None else units[each.state]
        ):
            i, factor = found
            low, high = (claim.lower, claim.upper) if factor >= 0 else (claim.upper, claim.lower)
            bands[each] = (
                each.offset
                - np.array([float_up(-factor * row[i] if factor else 0) for row in low]),
                each.offset
                + np.array([float_up(factor * row[i] if factor else 0) for row in high]),
            )
    return bands


def _is_new(quantity: Quantity, bands: Bands) -> bool:
    return quantity.state is None and all(each.name != quantity.name for each in bands)


def _face_bands(proof: Proof, bounds: Sequence[Sequence[float]]) -> Bands:
    """From physical upper bounds on the faces' rows."""
    length = 1 if proof.forever else proof.horizon + 1
    sides = {(face.name, face.sign): values for face, values in zip(proof.loop.faces, bounds)}

    def side(each: Quantity, sign: int) -> Array:
        values, known = np.full(length, math.inf), sides.get((each.name, sign), ())[:length]
        values[: len(known)] = known
        return sign * values

    limited = (each for each in quantities(float_model(proof.loop)) if each.limited)
    return {each: (side(each, -1), side(each, 1)) for each in limited}


def _tube(proof: Proof, bands: Bands, title: str, depth: float | None = None) -> Figure:
    shown, left_out = chosen(list(bands), lambda each: each.excess(*bands[each]))
    across = "for all time" if proof.forever else f"step ({float(proof.loop.dt):g} s each)"
    title += ", on any plant" * bool(proof.loop.family)
    figure, column = panels(f"{proof.loop.name}: {title}", max(len(shown), 1), across)
    for axes, each in zip(column, shown):
        each.frame(axes)
        if depth:
            ends = each.offset + depth * (drawable([each.low, each.high]) - each.offset)
            for step in (0, proof.horizon):
                axes.plot([step, step], ends, color=GREEN, linewidth=4, label="region", zorder=3)
        gaps = _band(axes, *bands[each], proof.forever)
        note(axes, "; ".join(filter(None, (gaps, left_out if axes is column[0] else ""))))
    if proof.forever:
        column[-1].set_xticks([])
    return finished(figure)


def _band(axes: Axes, lower: Array, upper: Array, forever: bool) -> str:
    """Returns what a reader must know about its gaps."""
    if forever:
        lower, upper = np.repeat(lower[:1], 2), np.repeat(upper[:1], 2)
    steps, empty = np.arange(len(lower)), lower > upper
    low, high = (drawable(np.where(empty, np.nan, each)) for each in (lower, upper))
    axes.fill_between(steps, low, high, color=BLUE, alpha=0.2, linewidth=0)
    for values in (low, high):
        axes.plot(values, ".-" if len(steps) == 1 else "-", color=BLUE, label="proved bound")
    axes.set_xlim(-0.02 * len(steps), 1.02 * max(len(steps) - 1, 1))
    remarks = [f"no stealthy run from step {empty.argmax()}"] if empty.any() else []
    for name, values in (("lower", low), ("upper", high)):
        if (missing := np.isnan(values) & ~empty).any():
            remarks += [
                f"no {name} bound" + ("" if missing.all() else f" at step {missing.argmax()}")
            ]
    return "; ".join(remarks)
