"""From a solver's exact model to an attack that survives being written down in doubles."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from ...proofs.kernel.exact import FREE, ONE, ZERO, Matrix, Range, Vector, decimal
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ...proofs.networks.network import ExactLayer
from ...proofs.networks.policy import Policy


def tightened(loop: Loop, margin: Fraction) -> Loop:
    """The loop with every bound on a run pulled in by a share `margin` of its size."""

    def inside(ranges: Sequence[Range]) -> tuple[Range, ...]:
        return tuple(_inside(span, margin) for span in ranges)

    keep, noise, detector = 1 - margin, loop.noise, loop.detector
    return replace(
        loop,
        detector=detector and replace(detector, threshold=detector.threshold * keep),
        policy=loop.policy and _stricter(loop.policy, margin),
        envelope=loop.envelope and replace(loop.envelope, ranges=inside(loop.envelope.ranges)),
        noise=replace(
            noise,
            process_bound=tuple(bound * keep for bound in noise.process_bound),
            sensor_bound=tuple(bound * keep for bound in noise.sensor_bound),
            kappa=noise.kappa * keep,
        ),
        actuator_attack=inside(loop.actuator_attack),
        sensor_attack=inside(loop.sensor_attack),
        output_limits=inside(loop.output_limits),
        initial=inside(loop.initial),
        initial_error=loop.initial_error and inside(loop.initial_error),
        initial_limits=tuple(
            limit._replace(range=_inside(limit.range, margin)) for limit in loop.initial_limits
        ),
    )


def rounded(loop: Loop, run: Run) -> Run:
    """The run with each entry a double's shortest decimal, wherever its range allows that."""
    x0, xhat0 = _vector(run.x0, loop.initial), _vector(run.xhat0)
    if loop.initial_error is not None:
        errors = (span.clip(x - xhat) for x, xhat, span in zip(x0, xhat0, loop.initial_error))
        xhat0 = tuple(x - error for x, error in zip(x0, errors))
    return Run(
        x0=x0,
        xhat0=xhat0,
        sensor_attack=_table(run.sensor_attack, loop.sensor_attack),
        actuator_attack=_table(run.actuator_attack, loop.actuator_attack),
        process=_table(run.process),
        sensor=_table(run.sensor),
    )


def _stricter(policy: Policy, margin: Fraction) -> Policy:
    """A lower threshold and a longer window, by a linear layer, which changes no clip."""
    network, units = policy.network, range(policy.network.outputs)
    weight = tuple(tuple((ONE if i else 1 - margin) * (i == j) for j in units) for i in units)
    last = ExactLayer(
        weight, tuple(margin if i else ZERO for i in units), "clip", (FREE,) * len(units)
    )
    return replace(policy, network=replace(network, layers=(*network.layers, last)))


def _inside(span: Range, margin: Fraction) -> Range:
    ends = [Fraction(end) for end in span if abs(end) != math.inf]
    if not ends:
        return span
    # The smaller of the width and the end itself, so that [-1, 1e12] keeps its low end.
    width = ends[-1] - ends[0] if span.bounded else (abs(ends[0]) or ONE)
    low, high = (margin * min(width, abs(end) or width) for end in (ends[0], ends[-1]))
    return Range(span.low + low, span.high - high)


def _vector(values: Vector, ranges: Sequence[Range] = ()) -> Vector:
    spans = ranges or [FREE] * len(values)
    return tuple(span.clip(decimal(float(value))) for value, span in zip(values, spans))


def _table(rows: Matrix, ranges: Sequence[Range] = ()) -> Matrix:
    return tuple(_vector(row, ranges) for row in rows)
