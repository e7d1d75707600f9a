"""The closed loop, unrolled as pysmt formulas: the definition of every question.

    u_k      = clip(-K xhat_k), or clip(-K (xhat_k + M r_k)) where M is given
    ua_k     = clip(u_k + au_k)
    y_k      = C x_k + D ua_k + v_k + ay_k
    r_k      = y_k - C xhat_k - D u_k
    x_k+1    = A x_k + B ua_k + w_k
    xhat_k+1 = A xhat_k + B u_k + L r_k

A controller network stands in the place of -K. A policy and an envelope are further alarms.

Every quadratic is a weighted sum of scalar squares, each with a symbol of its own. `exact` says
that these symbols are true squares. Every clip has symbols of its own too, tied by an `ite` in
`Step.clipping`. Once the phases are pinned, all the rest is a conjunction of linear constraints,
so an engine may put bounds on the squares and the clips in the place of their definitions.

pysmt's operators and shortcuts use its global environment, so formulas are built only through
the private manager, `Encoding.make`.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction

from pysmt.fnode import FNode
from pysmt.typing import BOOL

from ...proofs.kernel.exact import (
    FREE,
    NOTHING,
    ONE,
    ZERO,
    Extended,
    Matrix,
    Range,
    Vector,
    definite_inverse,
)
from ...proofs.kernel.loop import Face, Loop
from ...proofs.kernel.replay import Run
from ...proofs.kernel.rules import ChiSquaredRule, CusumRule, MewmaRule
from ...proofs.networks.network import ExactNetwork, image
from ...proofs.networks.policy import Envelope, Policy
from .terms import Algebra, Clip, Square, Terms, constant, require_clips

_RELU = Range(ZERO, math.inf)


@dataclass(frozen=True)
class Step:
    """The terms and formulas of step k."""

    ay: Terms
    au: Terms
    process: Terms
    """w_k, or a_k under Gaussian noise."""
    sensor: Terms
    """v_k, or b_k under Gaussian noise."""
    u: Terms
    y: Terms
    r: Terms
    squares: tuple[Square, ...]
    clips: tuple[Clip, ...]
    """In order: no argument depends on the value of a later clip."""
    equations: FNode
    """The loop's linear equations. They define symbols and rule out no run."""
    clipping: FNode
    """The clips' equations."""
    allowed: FNode
    """The injections, and the noise so far, are within their bounds."""
    silent: FNode
    """There is no alarm at this step."""


class Encoding(Algebra):
    """A loop's formulas. Steps are unrolled as they are asked for."""

    def __init__(self, loop: Loop) -> None:
        super().__init__()
        require_clips("controller", loop.controller)
        require_clips("detector policy", loop.policy and loop.policy.network)
        self.loop = loop
        self._steps: list[Step] = []
        self._q: list[FNode] = []
        self._s = self.number(ZERO)
        self._policy_q: list[FNode] = []
        self._means: dict[str, Terms] = {}
        self._energy = self.number(ZERO)

        x = self._symbols("x", 0, len(loop.A))
        xhat = self._symbols("xhat", 0, len(loop.A))
        self._x, self._xhat = [x], [xhat]
        if loop.initial_error is None:
            estimate = self.within(xhat, [NOTHING] * len(x))
        else:
            estimate = self.within(self._add(x, self._minus(xhat)), loop.initial_error)
        limits = [self.within([self.dot(row, x)], [span]) for _, row, span in loop.initial_limits]
        phases = [
            self._in_phase(i, each.phases)
            for i, each in enumerate(loop.authentication)
            if len(each.phases) > 1
        ]
        self.start: FNode = self.make.And(self.within(x, loop.initial), estimate, *limits, *phases)

    # The questions.

    def stealthy(self, k: int) -> list[FNode]:
        """The run is allowed, and raises no alarm at steps 0..k-1."""
        parts = ((s.equations, s.clipping, s.allowed, s.silent) for s in self.steps(k))
        return [self.start, *(formula for part in parts for formula in part)]

    def beyond(self, row: Vector, level: Fraction, k: int) -> FNode:
        """row . x_k > level."""
        return self.make.GT(self.dot(row, self.x(k)), self.number(level))

    def outside(self, faces: Iterable[Face], k: int) -> FNode:
        """x_k is beyond one of the faces."""
        return self.make.Or([self.beyond(face.row, face.level, k) for face in faces])

    def attack(self, horizon: int, first: int = 0) -> list[FNode]:
        """There is an attack at one of the steps first..horizon."""
        make = self.make
        # A chain of flags, so that an alarm at step k spoils only the attacks after step k.
        quiet = [make.TRUE(), *(make.Symbol(f"quiet_{k + 1}", BOOL) for k in range(horizon))]
        formulas = [self.start]
        for k, step in enumerate(self.steps(horizon)):
            chain = make.Implies(quiet[k + 1], make.And(quiet[k], step.silent))
            formulas += [step.equations, step.clipping, step.allowed, chain]
        ends = (
            make.And(quiet[k], self.outside(self.loop.faces, k)) for k in range(first, horizon + 1)
        )
        return [*formulas, make.Or(ends)]

    def exact(self, k: int) -> list[FNode]:
        """The squares of steps 0..k-1 are true squares. Every question needs this beside it."""
        return [
            self.make.Equals(value, self.make.Times(root, root))
            for step in self.steps(k)
            for root, value, _ in step.squares
        ]

    # The unrolled loop.

    def steps(self, k: int) -> list[Step]:
        """Steps 0..k-1."""
        while len(self._steps) < k:
            self._steps.append(self._unroll(len(self._steps)))
        return self._steps[:k]

    def x(self, k: int) -> Terms:
        self.steps(k)
        return self._x[k]

    def run(self, value: Callable[[str], Fraction], k: int) -> Run:
        """The first k steps of the run in which each symbol, by name, has the given value."""

        def read(terms: Terms) -> Vector:
            return tuple(
                value(term.symbol_name()) if term.is_symbol() else constant(term) for term in terms
            )

        steps = self.steps(k)
        return Run(
            x0=read(self._x[0]),
            xhat0=read(self._xhat[0]),
            sensor_attack=tuple(read(step.ay) for step in steps),
            actuator_attack=tuple(read(step.au) for step in steps),
            process=tuple(read(step.process) for step in steps),
            sensor=tuple(read(step.sensor) for step in steps),
        )

    def pinned(self, run: Run) -> list[FNode]:
        """Everything that decides a run has this run's value."""
        pins = [(self._x[0], run.x0), (self._xhat[0], run.xhat0)]
        tables = run.sensor_attack, run.actuator_attack, run.process, run.sensor
        for step, *rows in zip(self.steps(run.steps), *tables):
            pins += zip((step.ay, step.au, step.process, step.sensor), rows)
        return [self.within(terms, [Range(v, v) for v in row]) for terms, row in pins]

    def _unroll(self, k: int) -> Step:
        loop, add, minus, times = self.loop, self._add, self._minus, self._times
        self._equations, self._squares, self._clips = [], [], []
        x, xhat = self._x[k], self._xhat[k]
        ay, ay_allowed = self._forgery(k)
        au, au_allowed = self._choice("au", k, loop.actuator_attack)
        process, sensor, noise_allowed = self._noise(k)
        w, v = process, sensor
        if loop.noise.mode == "gaussian":
            w, v = times(loop.noise.G, process), times(loop.noise.H, sensor)

        y, r = self._symbols("y", k, len(loop.C)), self._symbols("r", k, len(loop.C))
        estimate = xhat if loop.M is None else add(xhat, times(loop.M, r))
        u = self._clip("u", k, self._command(k, estimate), loop.input_limits)
        # Where nothing is added to u, it is within its limits already.
        again = [FREE if a.is_zero() else limits for a, limits in zip(au, loop.input_limits)]
        ua = self._clip("ua", k, add(u, au), again)
        self._equate(y, add(times(loop.C, x), times(loop.D, ua), v, ay))
        self._equate(r, add(y, minus(times(loop.C, xhat)), minus(times(loop.D, u))))
        x = add(times(loop.A, x), times(loop.B, ua), w)
        xhat = add(times(loop.A, xhat), times(loop.B, u), times(loop.L, r))
        self._x.append(self._define("x", k + 1, x))
        self._xhat.append(self._define("xhat", k + 1, xhat))

        silent = [self.within(y, loop.output_limits), self._no_alarm(k, r)]
        if loop.policy:
            silent.append(self._policy_silent(k, loop.policy, r, y))
        if loop.envelope:
            silent.append(self._in_envelope(k, loop.envelope, r))
        return Step(
            ay=ay,
            au=au,
            process=process,
            sensor=sensor,
            u=u,
            y=y,
            r=r,
            squares=tuple(self._squares),
            clips=tuple(self._clips),
            equations=self.make.And(self._equations),
            clipping=self.make.And([self._clipping(clip) for clip in self._clips]),
            allowed=self.make.And(ay_allowed, au_allowed, noise_allowed),
            silent=self.make.And(silent),
        )

    def _command(self, k: int, estimate: Terms) -> Terms:
        """u_k before the actuator's limits."""
        if self.loop.controller:
            return self._network("controller", k, self.loop.controller, estimate)
        return self._minus(self._times(self.loop.K, estimate))

    def _no_alarm(self, k: int, r: Terms) -> FNode:
        """The detector's constraint: the one place that knows the kinds of detector."""
        match self.loop.detector:
            case None:
                return self.make.TRUE()
            case ChiSquaredRule(S_inv=S_inv, threshold=threshold, window=window):
                self._q.append(self._quadratic("z", k, S_inv, r, threshold))
                return self.make.LT(self._sum(self._q[-window:]), self.number(threshold))
            case CusumRule(threshold=threshold, bias=bias) as cusum:
                # s is any bound on the statistic from above. The statistic is the least of them,
                # so one stays below the threshold just when it does, and `max` needs no cases.
                self._q.append(self._quadratic("z", k, cusum.S_inv, r, cusum.largest_q))
                grown = self._sum([self._s, self._q[-1], self.number(-bias)])
                (self._s,) = self._symbols("s", k, 1)
                return self.make.And(
                    self.make.LE(self.number(ZERO), self._s),
                    self.make.LE(grown, self._s),
                    self.make.LT(self._s, self.number(threshold)),
                )
            case MewmaRule(S_inv=S_inv, beta=beta, largest_mean=most):
                f = self._running("f", k, (beta,), r)
                return self.make.LT(self._quadratic("z", k, S_inv, f, most), self.number(most))
            case other:
                raise NotImplementedError(other.kind)

    def _policy_silent(self, k: int, policy: Policy, r: Terms, y: Terms) -> FNode:
        """The sum of q over the window that the network picks is below the threshold it picks.

        No q is negative, so that holds just when each window up to the chosen one is below it.
        """
        make, detector, ranges = self.make, self.loop.detector, _output_ranges(policy.network)
        if self._q and detector and detector.S_inv == policy.S_inv:
            self._policy_q.append(self._q[-1])
        else:
            cap = ranges[0].high if ranges[0].high > 0 else ONE
            self._policy_q.append(self._quadratic("policyz", k, policy.S_inv, r, cap))
        view = (*r, *y, *self._running("policyf", k, policy.betas, r))
        threshold, *choice = self._network("policy", k, policy.network, view)
        below: list[FNode] = []
        for size in range(1, min(k + 1, policy.max_window) + 1):
            over = self._sum([*self._policy_q[-size:], self._scale(-ONE, threshold)])
            half = size - Fraction(1, 2)
            if size > 1 and choice and ranges[1].low < half:
                if ranges[1].high < half:
                    break
                # The window is shorter, or the sum is below: min(a, b) = a - relu(a - b) < 0.
                reach = self._sum([choice[0], self.number(-half)])
                gap = self.dot((ONE, -ONE), (reach, over))
                over = self.dot(
                    (ONE, -ONE), (reach, *self._clip(f"window{size}", k, (gap,), [_RELU]))
                )
            below.append(make.LT(over, self.number(ZERO)))
        return make.And(below)

    def _in_envelope(self, k: int, envelope: Envelope, r: Terms) -> FNode:
        view = (*r, *self._running("envelopef", k, envelope.betas, r))
        return self.within(self._times(envelope.rows, view), envelope.ranges)

    def _running(self, letter: str, k: int, betas: Vector, r: Terms) -> Terms:
        """f_k = (1 - beta) f_k-1 + beta r_k for each beta, end to end."""
        rates = [(beta, entry) for beta in betas for entry in r]
        before = self._means.get(letter, (self.number(ZERO),) * len(rates))
        means = [self.dot((1 - beta, beta), (f, entry)) for f, (beta, entry) in zip(before, rates)]
        self._means[letter] = self._define(letter, k, means)
        return self._means[letter]

    def _quadratic(self, letter: str, k: int, S_inv: Matrix, r: Terms, cap: Extended) -> FNode:
        """r' S_inv r, which is at most `cap` at a silent step."""
        weights, rows = zip(*_weighted_squares(S_inv))
        roots = self._define(letter, k, self._times(rows, r))
        return self.dot(weights, [self._square(z, cap / d) for z, d in zip(roots, weights)])

    def _forgery(self, k: int) -> tuple[Terms, FNode]:
        """ay_k, which is 0 on a sensor that is authentic at this step."""
        ranges, schedules = list(self.loop.sensor_attack), self.loop.authentication
        authentic = [[p for p in each.phases if each.is_authentic(k, p)] for each in schedules]
        for each, phases in zip(schedules, authentic):
            if len(phases) == len(each.phases):
                ranges[each.sensor] = NOTHING
        ay, allowed = self._choice("ay", k, ranges)
        rules = [
            self.make.Implies(self._in_phase(i, phases), self.within([ay[each.sensor]], [NOTHING]))
            for i, (each, phases) in enumerate(zip(schedules, authentic))
            if phases and ranges[each.sensor] != NOTHING
        ]
        return ay, self.make.And(allowed, *rules)

    def _in_phase(self, schedule: int, phases: Iterable[int]) -> FNode:
        # The flags need not exclude each other: a second one only takes runs away.
        return self.make.Or([self.make.Symbol(f"phase_{schedule}_{p}", BOOL) for p in phases])

    def _noise(self, k: int) -> tuple[Terms, Terms, FNode]:
        noise, zero = self.loop.noise, self.number(ZERO)
        if noise.mode == "none":
            return (zero,) * len(self.loop.A), (zero,) * len(self.loop.C), self.make.TRUE()
        if noise.mode == "bounded":
            w, w_allowed = self._choice("w", k, [Range(-b, b) for b in noise.process_bound])
            v, v_allowed = self._choice("v", k, [Range(-b, b) for b in noise.sensor_bound])
            return w, v, self.make.And(w_allowed, v_allowed)
        a, b = self._symbols("a", k, len(noise.G[0])), self._symbols("b", k, len(noise.H[0]))
        squares = [self._square(entry, noise.kappa**2) for entry in (*a, *b)]
        (self._energy,) = self._define("energy", k + 1, [self._sum([self._energy, *squares])])
        return a, b, self.make.LE(self._energy, self.number(noise.kappa**2))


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


def _weighted_squares(matrix: Matrix) -> list[tuple[Fraction, Vector]]:
    """Pairs (d, l) with r' matrix r = sum of d (l . r)^2: an exact LDL' factorisation."""
    definite_inverse(matrix)  # Rejects a matrix that is asymmetric or not definite.
    rest, factors = [list(row) for row in matrix], []
    for i in range(len(rest)):
        pivot = rest[i][i]
        line = tuple(entry / pivot for entry in rest[i])
        factors.append((pivot, line))
        rest = [[a - row[i] * b for a, b in zip(row, line)] for row in rest]
    return factors
