"""The checker's linear system, in doubles."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...models.model import Array
from ...models.network import Network
from ...proofs.gates.whole import WholeSystem
from ...proofs.kernel.exact import Range
from ...proofs.kernel.forms import Form
from ...proofs.kernel.limits import pause
from ...proofs.kernel.system import Facts, System
from ...proofs.networks.network import ExactNetwork
from ..detectors import no_alarm_set
from ..exact_loop import float_network
from .gates import value


def dense(forms: Sequence[Form], count: int) -> Array:
    matrix = np.zeros((len(forms), count))
    for row, form in zip(matrix, forms):
        pause()
        row[list(form)] = [c.numerator / c.denominator for c in form.values()]
    return matrix


def ends(ranges: Sequence[Range]) -> Array:
    """[range][low, high]."""
    return np.array(ranges, dtype=float).reshape(-1, 2)


def size_of(limits: Array) -> Array:
    """The largest magnitude in each range; inf where an end is open."""
    return np.abs(limits).max(axis=-1, initial=0.0)


class FloatSystem:
    """s+ = update [s; d], t = watched [s; d], s_0 = start origin."""

    def __init__(self, system: System) -> None:
        loop = system.loop
        self.system, self.size, self.residuals = system, system.size, system.residuals
        self.width = system.size + len(system.inputs)
        self.update = dense(system.update, self.width)
        self.watched = dense([signal.form for signal in system.signals], self.width)
        self.injection = dense(system.injection, self.width)
        self.start = dense(system.start, len(system.origin))
        self.kappa = float(loop.noise.kappa)
        self.gaussian = np.array([each.range is None for each in system.inputs], dtype=bool)
        self.input_ranges = ends([each.range or Range(-np.inf, np.inf) for each in system.inputs])
        self.signal_ranges = ends([signal.range for signal in system.signals])
        self.origin_ranges = ends(system.origin)
        self.limit_ranges = ends([limit.range for limit in system.start_limits])
        self.limit_rows = np.zeros((len(system.start_limits), len(system.origin)))
        for row, limit in zip(self.limit_rows, system.start_limits):
            row[: len(limit.row)] = limit.row
        self.signal_sizes = size_of(self.signal_ranges)
        self.estimate, self.prices = (
            np.flatnonzero([each.role == role for each in system.signals])
            for role in ("estimate", "plane")
        )
        self.results = np.flatnonzero([each.role == "result" for each in system.inputs])
        """With a network that is kept whole: its signals, and its outputs among the inputs."""
        self.detectors = [
            (no_alarm_set(rule), slice(rows.start, rows.stop)) for rule, rows in system.detectors
        ]
        """Each rule, and the signals that it bounds."""
        self.whiten = np.zeros((self.residuals, self.residuals))
        """A block for each detector, with q = |block r|^2."""
        for detector, rows in self.detectors:
            rule, unit = detector.rule, np.sqrt(np.diag(detector.S_inv))
            factor = np.linalg.cholesky(detector.S_inv / np.outer(unit, unit))
            self.whiten[rows, rows] = factor.T * unit
            variances = np.array([float(row[i]) for i, row in enumerate(rule.S)])
            self.signal_sizes[rows] = np.sqrt(variances * float(rule.largest_q))

    @cached_property
    def network(self) -> Network:
        """The one that is kept whole."""
        assert isinstance(self.system, WholeSystem)
        return float_network(ExactNetwork(tuple(self.system.layers), "float64"))

    @cached_property
    def joint(self) -> Array:
        """Its inputs and then its outputs, as rows over [s, d]."""
        return np.vstack(
            [self.watched[self.estimate], np.eye(self.width)[self.size + self.results]]
        )

    @cached_property
    def spectral_radius(self) -> float:
        return max(float(np.abs(np.linalg.eigvals(self.update[:, : self.size])).max()), 1e-9)

    @cached_property
    def residual_sizes(self) -> Array:
        """For each input that is a residual: the most that a test on it alone lets it be.

        A detector's limit is taken before a signal's range. All else has inf.
        """
        sizes = np.full((2, len(self.system.inputs)), np.inf)
        for i, (signal, most) in enumerate(zip(self.system.signals, self.signal_sizes)):
            if len(signal.form) == 1 and most > 0 and (j := min(signal.form) - self.size) >= 0:
                place = int(i >= self.residuals), j
                sizes[place] = min(sizes[place], most / abs(self.watched[i, self.size + j]))
        is_residual = [each.role == "residual" for each in self.system.inputs]
        return np.where(is_residual, np.where(np.isfinite(sizes[0]), sizes[0], sizes[1]), np.inf)

    def ranges(self, facts: Facts, steps: int) -> Array:
        """[step][signal][low, high]."""
        ranges = np.tile(self.signal_ranges, (steps, 1, 1))
        for signal, known in facts.items():
            for step, allowed in known.items():
                if signal >= 0 and 0 <= step < steps:
                    ranges[step, signal] = allowed
        return ranges

    def follow(self, origin: Array, path: Array) -> Array:
        """The path [step][...][s, d], stepped afresh from its free inputs, through the gates."""
        path, size = path.copy(), self.size
        path[0, ..., :size] = origin @ self.start.T
        for now, later in pairwise(path):
            pause()
            later[..., :size] = self.through_gates(now) @ self.update.T
        return path

    def through_gates(self, now: Array) -> Array:
        """Fill in the results of the network and the gates, in place, in [...][s, d]."""
        if len(self.results):
            now[..., self.size + self.results] = self.network(now @ self.watched[self.estimate].T)
        for gate in self.system.gates:
            now[..., self.size + gate.input] = value(gate, now @ self.watched[gate.signal])
        return now

    def objective(self, row: Sequence[Fraction]) -> Array:
        return np.array(self.system.objective(row), dtype=float)
