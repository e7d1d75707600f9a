"""Each detector's rule in C, and the same arithmetic in numpy."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from ...models.adaptive import DetectorPolicy, window_of
from ...models.errors import InputError
from ...models.linalg import Array
from ...models.model import Model
from ...models.simulation.batch import weight
from ...proofs.kernel.diagram import Test, Within
from .tables import Real, Tables, rounded


def in_order(terms: np.ndarray) -> np.ndarray:
    """The sum along the last axis, from left to right as a loop in C takes it."""
    return np.add.accumulate(terms, axis=-1)[..., -1]


class RuleCode(ABC):
    """One test of the diagram. It alarms unless its statistic is below its threshold.

    `routine` defines C functions, in which `@_` stands for the C name and `@_real` for the type.
    `call` is the expression for the statistic. It may use {z}, the signal; {q}, its squared
    distance; {root}, the weight's factor; {p}, the `parameters`; {rule}, the detector; and {memory}
    and {place}, which are {length} numbers and one counter that start at 0.
    """

    kind: ClassVar[str]
    routine: ClassVar[str] = ""
    call: ClassVar[str]
    threshold: ClassVar[str] = "{p}[0]"

    def __init__(self, test: Test, S_inv: Array, real: Real) -> None:
        self.test, self.rule, self.real = test, test.rule, real
        self.root = rounded(_root(S_inv), real, "a detector's weight")
        self.p = rounded(self.parameters, real, "a detector's settings")

    @property
    def parameters(self) -> list[Any]:
        return [self.rule.threshold, *self.rule.rule_parameters.values()]

    @property
    def memory(self) -> int:
        return 0

    @abstractmethod
    def emulate(self, memory: np.ndarray, step: int, z: np.ndarray, /) -> np.ndarray:
        """What `call` gives for each run, to the bit. It changes `memory`, [run][entry]."""

    def judge(self, memory: np.ndarray, step: int, *signals: np.ndarray) -> tuple[Any, Any]:
        """The statistic and the threshold."""
        return self.emulate(memory, step, *signals), self.p[0]

    def q(self, z: np.ndarray) -> np.ndarray:
        white = in_order(self.root * z[:, None])
        return in_order(white * white)

    def lines(self, index: int, tables: Tables) -> list[str]:
        """The statements that set this test's statistic and threshold."""
        own, used = f"test {index} ({self.kind})", self.call + self.threshold
        z, size = f"s->{self.test.signals[0]}", len(self.root)
        words: dict[str, Any] = {"z": z, "size": size, "length": self.memory, "test": self.test}
        words["rule"] = self.rule
        words |= {"memory": f"state->memory{index}", "place": f"&state->place[{index}]"}
        if "{p}" in used:
            words["p"] = tables.reals(self.p, f"{own}: its threshold, and then its parameters")
        if "{q}" in used or "{root}" in used:
            triangle = self.root[np.triu_indices(size)]
            words["root"] = tables.reals(triangle, f"{own}: the upper triangle of T, T'T = S^-1")
            words["q"] = f"@_distance({words['root']}, {z}, {size})"
        return [
            f"state->statistic[{index}] = {self.call.format(**words)};",
            f"state->threshold[{index}] = {self.threshold.format(**words)};",
        ]


class ChiSquaredCode(RuleCode):
    kind = "chi2"
    call = "@_windowed({memory}, {place}, {rule.window}, {q})"
    routine = """\
/* The sum of q over a window: the end of the last stretch of that length, plus the start of this
 * one. Nothing is subtracted, so the sum cannot drift, and a huge q leaves no trace. */
static @_real @_windowed(@_real *memory, uint32_t *place, uint32_t window, @_real q)
{
    uint32_t i = *place;
    @_real sum = memory[window] += q;
    memory[i] = q;
    if (i + 1 < window) {
        *place = i + 1;
        return sum + memory[i + 1];
    }
    for (; i > 0; i--) memory[i - 1] += memory[i];
    memory[window] = 0;
    *place = 0;
    return sum;
}"""

    @property
    def parameters(self) -> list[Any]:
        return [self.rule.threshold]

    @property
    def memory(self) -> int:
        return self.rule.window + 1

    def emulate(self, memory: np.ndarray, step: int, z: np.ndarray) -> np.ndarray:
        i, q = step % self.rule.window, self.q(z)
        memory[:, -1] = total = memory[:, -1] + q
        memory[:, i] = q
        if i + 1 < self.rule.window:
            return total + memory[:, i + 1]
        memory[:, :-1], memory[:, -1] = np.add.accumulate(memory[:, -2::-1], axis=1)[:, ::-1], 0
        return total


class CusumCode(RuleCode):
    kind = "cusum"
    call = "@_cusum({memory}, {p}, {q})"
    routine = """\
/* s = max(0, s + increment - bias), and back to 0 after an alarm. NaN stays, and so alarms. */
static @_real @_cusum(@_real *memory, const @_real *p, @_real increment)
{
    @_real s = *memory + increment - p[1];
    if (s < 0) s = 0;
    *memory = s < p[0] ? s : 0;
    return s;
}"""

    @property
    def memory(self) -> int:
        return 1

    def increments(self, z: np.ndarray) -> np.ndarray:
        return self.q(z)[:, None]

    def emulate(self, memory: np.ndarray, step: int, z: np.ndarray) -> np.ndarray:
        sums = np.maximum(memory + self.increments(z) - self.p[1], 0)
        largest = sums.max(axis=1)
        memory[:] = np.where((largest < self.p[0])[:, None], sums, 0)
        return largest


class AbsoluteCusumCode(CusumCode):
    kind = "cusum-abs"
    call = "@_cusum({memory}, {p}, @_magnitude({z}[0]))"

    def increments(self, z: np.ndarray) -> np.ndarray:
        return np.abs(z)


class PageCode(CusumCode):
    kind = "cusum-signed"
    call = "@_page({memory}, {p}, {z}[0])"
    routine = """\
/* Page's test: the greater of a sum on z and one on -z. An alarm resets both. */
static @_real @_page(@_real *memory, const @_real *p, @_real z)
{
    @_real up = @_cusum(memory, p, z), down = @_cusum(memory + 1, p, -z);
    @_real s = down > up ? down : up;
    if (!(s < p[0])) memory[0] = memory[1] = 0;
    return s;
}"""

    @property
    def memory(self) -> int:
        return 2

    def increments(self, z: np.ndarray) -> np.ndarray:
        return np.hstack([z, -z])


class MewmaCode(RuleCode):
    kind = "mewma"
    call = "@_mewma({memory}, {p}, {root}, {z}, {size})"
    routine = """\
/* f' S^-1 f (2 - beta) / beta, where f = (1 - beta) f + beta z.
 * p is the threshold, beta, 1 - beta and (2 - beta) / beta. */
static @_real @_mewma(@_real *f, const @_real *p, const @_real *root, const @_real *z, size_t n)
{
    size_t i;
    for (i = 0; i < n; i++) f[i] = p[2] * f[i] + p[1] * z[i];
    return @_distance(root, f, n) * p[3];
}"""

    @property
    def parameters(self) -> list[Any]:
        beta = self.rule.beta
        return [self.rule.threshold, beta, 1 - beta, (2 - beta) / beta]

    @property
    def memory(self) -> int:
        return len(self.root)

    def emulate(self, memory: np.ndarray, step: int, z: np.ndarray) -> np.ndarray:
        memory[:] = self.p[2] * memory + self.p[1] * z
        return self.q(memory) * self.p[3]


class BoundCode(RuleCode):
    kind = "bound"
    call = "@_magnitude({z}[0])"

    def emulate(self, memory: np.ndarray, step: int, z: np.ndarray) -> np.ndarray:
        return np.abs(z[:, 0])


class FixedWindowCode(RuleCode):
    """A learned detector whose network picks the threshold alone."""

    kind = "learned"
    call = "@_recent({memory}, {place}, {length}, {length}, {q})"
    threshold = "s->{test.signals[1]}[0]"
    routine = """\
/* Keeps the last `longest` values of q, and sums the latest `window` of them afresh. */
static @_real @_recent(@_real *memory, uint32_t *place, uint32_t longest, uint32_t window, @_real q)
{
    uint32_t i = *place;
    @_real sum = 0;
    memory[i] = q;
    *place = i + 1 < longest ? i + 1 : 0;
    for (; window > 0; window--, i = (i > 0 ? i : longest) - 1) sum += memory[i];
    return sum;
}"""

    @property
    def parameters(self) -> list[Any]:
        return []

    @property
    def memory(self) -> int:
        return self.rule.max_window

    def emulate(self, memory: np.ndarray, step: int, z: np.ndarray) -> np.ndarray:
        """The sums over every window, [run][window - 1]."""
        memory[:] = np.column_stack([self.q(z), memory[:, :-1]])
        return np.add.accumulate(memory, axis=1)

    def judge(self, memory: np.ndarray, step: int, *signals: np.ndarray) -> tuple[Any, Any]:
        r, choice = signals
        windows = window_of(choice, self.memory).astype(int)
        return self.emulate(memory, step, r)[np.arange(len(r)), windows - 1], choice[:, 0]


class AdaptiveCode(FixedWindowCode):
    """One whose network picks the window too."""

    call = "@_recent({memory}, {place}, {length}, @_window(s->{test.signals[1]}[1], {length}), {q})"
    routine = """\
/* The nearest whole number from 1 to `longest`, up at a half. NaN is 1. */
static uint32_t @_window(@_real chosen, uint32_t longest)
{
    @_real wanted = chosen + (@_real)0.5;
    return wanted >= (@_real)longest ? longest : wanted >= 1 ? (uint32_t)wanted : 1;
}"""


CODES: dict[str, type[RuleCode]] = {
    code.kind: code
    for code in (ChiSquaredCode, CusumCode, MewmaCode, BoundCode, AbsoluteCusumCode, PageCode)
}
"""By the kind of rule. A routine may call those that stand before it."""


def routines() -> list[str]:
    codes = (*CODES.values(), FixedWindowCode, AdaptiveCode)
    return list(dict.fromkeys(code.routine for code in codes if code.routine))


def require_code(model: Model) -> None:
    for rule in (*model.detectors, *(test.rule for test in model.stated_tests)):
        if rule.rule_kind not in CODES:
            raise InputError(
                f"{model.source}: detector.kind: found {rule.kind!r}, which has no C code. Choose "
                f"another with --detector: {', '.join(CODES)}."
            )


def codes_of(model: Model, real: Real) -> list[RuleCode]:
    """For each test of the diagram that has a statistic."""
    found: list[RuleCode] = []
    for test in model.diagram.tests:
        if isinstance(rule := test.rule, Within):
            continue
        if isinstance(rule, DetectorPolicy):
            code = AdaptiveCode if rule.network.outputs > 1 else FixedWindowCode
        else:
            code = CODES[rule.rule_kind]
        found.append(code(test, weight(model, test.signals[0], rule), real))
    return found


def _root(S_inv: Array) -> Any:
    """An upper triangular T with T'T = S_inv. Where sensors nearly agree, |T z|^2 loses half as
    many digits as z' S_inv z, and it is never negative."""
    try:
        return np.linalg.cholesky(S_inv).T
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.diag(S_inv))
        values, axes = np.linalg.eigh(S_inv / np.outer(scale, scale))
        return np.linalg.qr(np.sqrt(np.maximum(values, 0))[:, None] * axes.T * scale, mode="r")
