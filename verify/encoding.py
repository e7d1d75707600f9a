"""The closed loop, unrolled as pysmt formulas: the definition of every question.

    u_k      = clip(-K xhat_k), or clip(-K (xhat_k + M r_k)) where M is given
    ua_k     = clip(u_k + au_k)
    y_k      = C x_k + D ua_k + v_k + ay_k
    r_k      = y_k - C xhat_k - D u_k
    x_k+1    = A x_k + B ua_k + w_k
    xhat_k+1 = A xhat_k + B u_k + L r_k

Every quadratic is a weighted sum of scalar squares, each with a symbol of its own. `exact` says
that these symbols are true squares. Every clip has symbols of its own too, tied by an `ite` in
`Step.clipping`. Once the phases are pinned, all the rest is a conjunction of linear constraints,
so an engine may put bounds on the squares and the clips in the place of their definitions.

pysmt's operators and shortcuts use its global environment, so formulas are built only through
the private manager, `Encoding.make`.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple, assert_never

from pysmt.environment import Environment
from pysmt.fnode import FNode
from pysmt.typing import BOOL, REAL

from ..models.errors import InputError
from ..proofs.detectors import ChiSquared, Cusum, Mewma
from ..proofs.exact import FREE, NOTHING, ONE, ZERO, Matrix, Range, Vector, definite_inverse
from ..proofs.loop import Face, Loop
from ..proofs.replay import Run

Terms = tuple[FNode, ...]
Values = Mapping[str, Fraction]
"""A solver's model: the value of each real symbol, by name."""


class Inexpressible(InputError):
    """The loop has a part that the formulas, or the engine that reads them, cannot state."""


class Square(NamedTuple):
    """value = root^2. Wherever the step is allowed and silent, value <= cap."""

    root: FNode
    value: FNode
    cap: Fraction


class Clip(NamedTuple):
    """value = the point of `limits` nearest to the argument. A ReLU has the limits [0, inf]."""

    argument: FNode
    value: FNode
    limits: Range


@dataclass(frozen=True)
class Step:
    """The terms and formulas of step k."""

    ay: Terms
    au: Terms
    process: Terms
    """w_k, or a_k under Gaussian noise."""
    sensor: Terms
    """v_k, or b_k under Gaussian noise."""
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


class Encoding:
    """A loop's formulas. Steps are unrolled as they are asked for."""

    def __init__(self, loop: Loop) -> None:
        if loop.controller or loop.policy or loop.envelope:
            raise Inexpressible("the encoding has no networks and no envelope")
        self.loop = loop
        self.make: Any = Environment().formula_manager
        self._steps: list[Step] = []
        self._equations: list[FNode] = []
        self._squares: list[Square] = []
        self._clips: list[Clip] = []
        self._q: list[FNode] = []
        self._s = self.number(ZERO)
        self._f = (self.number(ZERO),) * len(loop.C)
        self._energy = self.number(ZERO)
        self._factors = _weighted_squares(loop.detector.S_inv) if loop.detector else []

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
        u = self._clip("u", k, minus(times(loop.K, estimate)), loop.input_limits)
        # Where nothing is added to u, it is within its limits already.
        again = [FREE if a.is_zero() else limits for a, limits in zip(au, loop.input_limits)]
        ua = self._clip("ua", k, add(u, au), again)
        self._equate(y, add(times(loop.C, x), times(loop.D, ua), v, ay))
        self._equate(r, add(y, minus(times(loop.C, xhat)), minus(times(loop.D, u))))
        x = add(times(loop.A, x), times(loop.B, ua), w)
        xhat = add(times(loop.A, xhat), times(loop.B, u), times(loop.L, r))
        self._x.append(self._define("x", k + 1, x))
        self._xhat.append(self._define("xhat", k + 1, xhat))

        silent = self.make.And(self.within(y, loop.output_limits), self._no_alarm(k, r))
        return Step(
            ay=ay,
            au=au,
            process=process,
            sensor=sensor,
            y=y,
            r=r,
            squares=tuple(self._squares),
            clips=tuple(self._clips),
            equations=self.make.And(self._equations),
            clipping=self.make.And([self._clipping(clip) for clip in self._clips]),
            allowed=self.make.And(ay_allowed, au_allowed, noise_allowed),
            silent=silent,
        )

    def _no_alarm(self, k: int, r: Terms) -> FNode:
        """The detector's constraint: the one place that knows the kinds of detector."""
        match self.loop.detector:
            case None:
                return self.make.TRUE()
            case ChiSquared(threshold=threshold, window=window):
                self._q.append(self._quadratic(k, r, threshold))
                return self.make.LT(self._sum(self._q[-window:]), self.number(threshold))
            case Cusum(threshold=threshold, bias=bias) as cusum:
                # s is any bound on the statistic from above. The statistic is the least of them,
                # so one stays below the threshold just when it does, and `max` needs no cases.
                q = self._quadratic(k, r, cusum.largest_q)
                grown = self._sum([self._s, q, self.number(-bias)])
                (self._s,) = self._symbols("s", k, 1)
                return self.make.And(
                    self.make.LE(self.number(ZERO), self._s),
                    self.make.LE(grown, self._s),
                    self.make.LT(self._s, self.number(threshold)),
                )
            case Mewma(beta=beta, largest_mean=most):
                mean = [self.dot((1 - beta, beta), pair) for pair in zip(self._f, r)]
                self._f = self._define("f", k, mean)
                return self.make.LT(self._quadratic(k, self._f, most), self.number(most))
            case other:
                assert_never(other)

    def _quadratic(self, k: int, r: Terms, cap: Fraction) -> FNode:
        """r' S_inv r, which is at most `cap` at a silent step."""
        roots = self._define("z", k, [self.dot(row, r) for _, row in self._factors])
        weights = [weight for weight, _ in self._factors]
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

    def _clip(self, letter: str, k: int, terms: Terms, ranges: Sequence[Range]) -> Terms:
        values = self._symbols(letter, k, len(terms))
        arguments = self._symbols(f"raw{letter}", k, len(terms))
        for term, argument, value, limits in zip(terms, arguments, values, ranges, strict=True):
            self._equate((value if limits == FREE else argument,), [term])
            if limits != FREE:
                self._clips.append(Clip(argument, value, limits))
        return values

    def _clipping(self, clip: Clip) -> FNode:
        make, term = self.make, clip.argument
        for end, beyond in zip(clip.limits, (make.LT, make.GT)):
            if abs(end) != math.inf:
                level = self.number(Fraction(end))
                term = make.Ite(beyond(clip.argument, level), level, term)
        return make.Equals(clip.value, term)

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

    # Linear algebra on terms.

    def number(self, value: Fraction | int) -> FNode:
        # pysmt would take a float for its binary value, which is not the number that was meant.
        if not isinstance(value, Fraction | int):
            raise TypeError(f"the encoding takes exact numbers only, not {value!r}")
        return self.make.Real(Fraction(value))

    def dot(self, row: Sequence[Fraction], terms: Sequence[FNode]) -> FNode:
        return self._sum(
            self._scale(factor, term) for factor, term in zip(row, terms, strict=True) if factor
        )

    def within(self, terms: Sequence[FNode], ranges: Sequence[Range]) -> FNode:
        bounds: list[FNode] = []
        for term, (low, high) in zip(terms, ranges, strict=True):
            if low == high:
                bounds.append(self.make.Equals(term, self.number(Fraction(low))))
                continue
            if low != -math.inf:
                bounds.append(self.make.LE(self.number(Fraction(low)), term))
            if high != math.inf:
                bounds.append(self.make.LE(term, self.number(Fraction(high))))
        return self.make.And(bounds)

    def _scale(self, factor: Fraction, term: FNode) -> FNode:
        # Linear logics allow a product only between a constant and a symbol.
        if term.is_constant():
            return self.number(factor * constant(term))
        if term.is_plus():
            return self._sum(self._scale(factor, part) for part in term.args())
        if term.is_times():
            return self._scale(factor * constant(term.arg(0)), term.arg(1))
        return term if factor == 1 else self.make.Times(self.number(factor), term)

    def _sum(self, terms: Iterable[FNode]) -> FNode:
        parts = [part for term in terms for part in (term.args() if term.is_plus() else [term])]
        parts = [part for part in parts if not part.is_zero()]
        return self.make.Plus(parts) if parts else self.number(ZERO)

    def _add(self, *vectors: Terms) -> Terms:
        return tuple(map(self._sum, zip(*vectors, strict=True)))

    def _minus(self, vector: Terms) -> Terms:
        return tuple(self._scale(-ONE, term) for term in vector)

    def _times(self, matrix: Matrix, vector: Terms) -> Terms:
        return tuple(self.dot(row, vector) for row in matrix)

    # Symbols are named letter_step_entry. No name of the user's gets into one.

    def _symbols(self, letter: str, k: int, size: int) -> Terms:
        return tuple(self.make.Symbol(f"{letter}_{k}_{i}", REAL) for i in range(size))

    def _equate(self, symbols: Terms, terms: Sequence[FNode]) -> None:
        self._equations += [self.make.Equals(a, b) for a, b in zip(symbols, terms, strict=True)]

    def _define(self, letter: str, k: int, terms: Sequence[FNode]) -> Terms:
        symbols = self._symbols(letter, k, len(terms))
        self._equate(symbols, terms)
        return symbols

    def _choice(self, letter: str, k: int, ranges: Sequence[Range]) -> tuple[Terms, FNode]:
        """A vector that is free within its ranges, and the formula that keeps it there."""
        symbols = self._symbols(letter, k, len(ranges))
        free = [i for i, span in enumerate(ranges) if span != NOTHING]
        terms = tuple(s if i in free else self.number(ZERO) for i, s in enumerate(symbols))
        return terms, self.within([symbols[i] for i in free], [ranges[i] for i in free])

    def _square(self, root: FNode, cap: Fraction) -> FNode:
        value = self.make.Symbol(f"square_{root.symbol_name()}", REAL)
        self._squares.append(Square(root, value, cap))
        return value


def constant(term: FNode) -> Fraction:
    """A constant's value. With gmpy2 installed, pysmt holds it as an mpq."""
    value: Any = term.constant_value()
    return Fraction(int(value.numerator), int(value.denominator))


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
