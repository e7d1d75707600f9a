"""A lag or two with dead time, in steps and in scaled units: b e^(-delay s) / den(s)."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter

from ..linalg import Array


class Process(NamedTuple):
    b: float
    den: tuple[float, ...]
    """Its coefficients after the leading 1."""
    delay: float

    @classmethod
    def of(cls, values: Array) -> "Process":
        b, *den, delay = values.tolist()
        return cls(b, tuple(den), delay)

    @property
    def values(self) -> Array:
        return np.array([self.b, *self.den, self.delay])

    @property
    def order(self) -> int:
        return len(self.den)

    def matrices(self) -> tuple[Array, Array, Array]:
        """x+ = A x + newer u_k-d + older u_k-d-1 and y = x[0], for a delay of d and a fraction."""
        n = self.order
        block = np.eye(n + 1, k=1)
        block[:n, 0], block[n - 1, n] = np.negative(self.den), self.b
        whole, late = (np.asarray(expm(block * part), float) for part in (1, 1 - self.delay % 1))
        return whole[:n, :n], late[:n, n], whole[:n, n] - late[:n, n]

    def polynomials(self) -> tuple[Array, Array]:
        """A(q) y_k = B(q) u_k-d, in powers of the delay q, where d is the whole part."""
        A, newer, older = self.matrices()
        if self.order == 1:
            return np.array([1, -A[0, 0]]), np.array([0, newer[0], older[0]])
        other = np.array([-A[1, 1], A[0, 1]])
        top = [0, newer[0], other @ newer + older[0], other @ older]
        return np.array([1, -np.trace(A), np.exp(-self.den[0])]), np.array(top)

    def response(self, u: Array) -> Array:
        """From rest."""
        A, B = self.polynomials()
        return np.asarray(lfilter(B, A, np.pad(u, (int(self.delay), 0))[: len(u)]))
