"""From a solver's exact model to an attack that survives being written down in doubles."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from ...proofs.kernel.diagram import Apply, Diagram, Test, Within
from ...proofs.kernel.exact import FREE, ONE, ZERO, Range, Vector, decimal
from ...proofs.kernel.loop import Loop
from ...proofs.kernel.replay import Run
from ...proofs.networks.network import ExactLayer
from ...proofs.networks.policy import Policy
from ..attacks.schedule import on_schedule
from ..symbolic.encoding import Encoding


def tightened(loop: Loop, margin: Fraction) -> Encoding:
    """The loop's formulas, with every bound on a run pulled in by a share `margin` of its size."""
    if not margin:
        return Encoding(loop)

    def inside(ranges: Sequence[Range]) -> list[Range]:
        return [_inside(span, margin) for span in ranges]

    diagram, keep = loop.diagram, 1 - margin
    signals, tests = dict(diagram.signals), []
    for name, sources, rule in diagram.tests:
        if isinstance(rule, Within):
            rule = Within(inside(rule.ranges))
        elif isinstance(rule, Policy):
            rule = _stricter(rule, margin)
            signals[sources[1]] = Apply(signals[sources[1]].sources[0], rule.network)
        else:
            rule = replace(rule, threshold=rule.threshold * keep)
        tests.append(Test(name, sources, rule))
    states = {
        name: state._replace(initial=state.initial and inside(state.initial))
        for name, state in diagram.states.items()
    }
    inputs: dict[str, Sequence[Range | None]] = {
        name: [span and _inside(span, margin) for span in ranges]
        for name, ranges in diagram.inputs.items()
    }
    limits = (each._replace(range=_inside(each.range, margin)) for each in loop.initial_limits)
    noise = replace(loop.noise, kappa=loop.noise.kappa * keep)
    rates = tuple(each._replace(most=each.most * keep) for each in loop.rates)
    loop = replace(loop, noise=noise, initial_limits=tuple(limits), rates=rates)
    return Encoding(loop, Diagram(states, inputs, signals, tests))


def rounded(loop: Loop, run: Run) -> Run:
    """The run with each entry a double's shortest decimal, wherever its range allows that."""
    x0, xhat0 = _vector(run.x0, loop.initial), _vector(run.xhat0)
    if loop.initial_error is not None:
        errors = (span.clip(x - xhat) for x, xhat, span in zip(x0, xhat0, loop.initial_error))
        xhat0 = tuple(x - error for x, error in zip(x0, errors))
    tables = {
        name: on_schedule(loop, name, tuple(_vector(row, ranges) for row in getattr(run, name)))
        for name, ranges in loop.diagram.inputs.items()
    }
    return Run(x0=x0, xhat0=xhat0, parameters=(), **tables)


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


def _vector(values: Vector, ranges: Sequence[Range | None] = ()) -> Vector:
    spans = [span or FREE for span in ranges] or [FREE] * len(values)
    return tuple(span.clip(decimal(float(value))) for value, span in zip(values, spans))
