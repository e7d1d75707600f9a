"""A detector policy's test, as a formula."""

import math
from fractions import Fraction

from pysmt.fnode import FNode

from ...proofs.kernel.exact import FREE, ONE, ZERO, Range
from ...proofs.networks.network import ExactNetwork, image
from ...proofs.networks.policy import Policy
from .terms import Algebra, Terms

_RELU = Range(ZERO, math.inf)


def policy_formula(
    algebra: Algebra, policy: Policy, k: int, r: Terms, choice: Terms, memory: Terms
) -> tuple[FNode, Terms]:
    """The sum of q over the window that the network picks is below the threshold that it picks.

    No q is negative, so that holds just when each window up to the chosen one is below it. The
    memory, which is also returned, holds the latest q.
    """
    ranges, (threshold, *window) = _output_ranges(policy.network), choice
    cap = ranges[0].high if ranges[0].high > 0 else ONE
    recent = (*memory, algebra.quadratic("policyz", k, policy.S_inv, r, cap))[-policy.max_window :]
    below: list[FNode] = []
    for size in range(1, len(recent) + 1):
        over = algebra.total([*recent[-size:], algebra.scale(-ONE, threshold)])
        half = size - Fraction(1, 2)
        if size > 1 and window and ranges[1].low < half:
            if ranges[1].high < half:
                break
            # The window is shorter, or the sum is below: min(a, b) = a - relu(a - b) < 0.
            reach = algebra.total([window[0], algebra.number(-half)])
            gap = algebra.dot((ONE, -ONE), (reach, over))
            (excess,) = algebra.clip(f"window{size}", k, (gap,), [_RELU])
            over = algebra.dot((ONE, -ONE), (reach, excess))
        below.append(algebra.make.LT(over, algebra.number(ZERO)))
    return algebra.make.And(below), recent


def _output_ranges(network: ExactNetwork) -> list[Range]:
    """Ranges that hold the network's outputs, whatever its input."""
    ranges = [FREE] * network.inputs
    for layer in network.layers:
        sums: list[Range] = []
        for row, bias in zip(layer.weight, layer.bias):
            ends = [sorted((w * low, w * high)) for w, (low, high) in zip(row, ranges) if w]
            sums.append(Range(*(sum((pair[i] for pair in ends), bias) for i in (0, 1))))
        ranges = [image("clip", limits, span) for limits, span in zip(layer.limits, sums)]
    return ranges
