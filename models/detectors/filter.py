"""A bound on one linear filter of the residuals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...proofs.kernel.blocks import ResidualTest
from ...proofs.kernel.exact import ZERO, Matrix, axes, dot
from ..errors import InputError, describe
from ..linalg import Array, is_stable, spectral_radius
from ..stats.residuals import ResidualLaw
from ..values import doubles, items_of, matrix, number
from .base import FILE_ONLY, Detector, Label, Parameters
from .bound import Bound

MAX_TAPS = 256
"""Each tap after the first is a state of the loop. The same limit holds for the rows of A."""


@dataclass(frozen=True)
class Filter(Bound):
    """g_k = |f_k|, where f_k = the sum over j of taps[j] . z_k-j, or f_k = C s_k + D z_k with
    s_k+1 = A s_k + B z_k. It starts at rest, and an alarm does not reset it.

    The filter is a block of the loop's diagram, so `stepper` takes f.
    """

    kind: ClassVar[str] = "filter"
    by_sensor: ClassVar[bool] = False
    taps: Matrix = field(default=(), metadata=FILE_ONLY)
    A: Matrix = field(default=(), metadata=FILE_ONLY)
    B: Matrix = field(default=(), metadata=FILE_ONLY)
    C: Matrix = field(default=(), metadata=FILE_ONLY)
    D: Matrix = field(default=(), metadata=FILE_ONLY)

    @classmethod
    def read_parameters(cls, given: Mapping[str, Any], label: Label) -> dict[str, Any]:
        if ("taps" in given) == any(key in given for key in "ABCD"):
            found = "found beside state-space matrices" if "taps" in given else "missing"
            raise InputError(
                f"{label('taps')}: {found}. In the model file's [detector] table, give a filter "
                "either taps, the newest residual's first, or A, B, C and D."
            )
        own = _taps(given["taps"], label("taps")) if "taps" in given else _matrices(given, label)
        return own | super().read_parameters(given, label)

    @classmethod
    def candidates(cls, outputs: int, own: Parameters) -> list[Parameters]:
        """None: no filter suits every loop."""
        return []

    def require_fit(self, outputs: int, label: Label) -> None:
        key, count = "taps" if self.taps else "B", len(self.indices(outputs))
        if (width := len((self.taps or self.B)[0])) != count:
            form = "[lag][sensor]" if self.taps else "[state][sensor]"
            raise InputError(
                f"{label(key)}: is for {width} sensor{'s' * (width > 1)}, and the detector reads "
                f"{count}. Write it as {form}, or name the filter's sensors in `sensors`."
            )
        if not self._impulse_response(len(self.taps) or len(self.A) + 1).any():
            raise InputError(
                f"{label(key)}: the filter's output is always 0, so it can never alarm. "
                "Give a filter that passes some residual."
            )

    @property
    def rule_kind(self) -> str:
        return "bound"

    @property
    def window_length(self) -> int:
        return len(self.taps) or 1

    @property
    def forgetting_factor(self) -> float:
        return spectral_radius(doubles(self.A)) if self.A else 0.0

    @property
    def correlation_time(self) -> float:
        return max(self.window_length, 2 / (1 - self.forgetting_factor**2) - 1)

    def parts(self, outputs: int) -> list[Detector]:
        return [self]

    def tests(self, S: Array | None, outputs: int) -> list[ResidualTest]:
        A, B, C, D = self._state_space()
        columns = list(zip(*self.rows(S, outputs)))
        B, D = (tuple(tuple(dot(row, each) for each in columns) for row in M) for M in (B, D))
        return [ResidualTest(self, D, A, B, C)]

    def realisation(self, S: Array) -> tuple[Array, Array, Array, Array]:
        scaling = super().realisation(S)[3]
        if self.A:
            A, B, C, D = map(doubles, self._state_space())
        else:
            taps, order = doubles(self.taps), len(self.taps) - 1
            A, B, C, D = np.eye(order, k=1), taps[1:], np.eye(1, order), taps[:1]
        return A, B @ scaling, C, D @ scaling

    def reading(self, residues: ResidualLaw, r: Array) -> tuple[Array, Array]:
        from scipy.signal import fftconvolve  # Slow to import.

        z, response = r @ super().realisation(residues.S)[3].T, self._impulse_response(len(r))
        f = fftconvolve(z, response[:, None], axes=0)[: len(r)].sum(axis=-1, keepdims=True)
        return np.eye(1), f

    def _state_space(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        """Taps are in transposed form, which has one state for each lag however many sensors."""
        if self.A:
            return self.A, self.B, self.C, self.D
        if not (order := len(self.taps) - 1):
            return (), (), (), self.taps
        first, *later = axes(order)
        return (*later, (ZERO,) * order), self.taps[1:], (first,), self.taps[:1]

    def _impulse_response(self, steps: int) -> Array:
        """From z to f, [lag][sensor]."""
        if self.taps:
            return doubles(self.taps)[:steps]
        A, B, C, D = map(doubles, self._state_space())
        lags = [D]
        for _ in range(steps - 1):
            lags.append(C @ B)
            C = C @ A
        return np.vstack(lags)


def _taps(value: Any, name: str) -> dict[str, Matrix]:
    if not (items := items_of(value)) or len(items) > MAX_TAPS:
        raise InputError(
            f"{name}: found {f'{len(items)} taps' if items else describe(value)}. Give a list of 1 "
            f"to {MAX_TAPS}, the newest residual's first. For a longer memory, use A, B, C and D."
        )
    if items_of(items[0]) is None:
        return {"taps": tuple((number(each, f"{name}[{i}]"),) for i, each in enumerate(items, 1))}
    return {"taps": matrix(items, name, (None, None), "lags x sensors")}


def _matrices(given: Mapping[str, Any], label: Label) -> dict[str, Matrix]:
    for key in "ABC":
        if key not in given:
            raise InputError(f"{label(key)}: missing. A filter needs A, B and C; D is optional.")
    order = len(items_of(given["A"]) or [0])
    if order > MAX_TAPS:
        raise InputError(f"{label('A')}: has {order} states. Give a filter of at most {MAX_TAPS}.")
    A = matrix(given["A"], label("A"), (order, order), "states x states")
    B = matrix(given["B"], label("B"), (order, None), "states x sensors")
    C = matrix(given["C"], label("C"), (1, order), "1 x states")
    D = matrix(given.get("D", [[0] * len(B[0])]), label("D"), (1, len(B[0])), "1 x sensors")
    if not is_stable(doubles(A)):
        raise InputError(
            f"{label('A')}: the filter is not stable: it has a pole of magnitude "
            f"{spectral_radius(doubles(A)):.6g}. Give a discrete-time filter with every pole "
            "inside the unit circle."
        )
    return {"A": A, "B": B, "C": C, "D": D}
