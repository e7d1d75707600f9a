"""Invariant zeros: where the Rosenbrock matrix [A - zI, B; C, D] loses column rank."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...models.linalg import Array, spectral_radius
from ...proofs.kernel.limits import pause

# All three apply to the balanced system, whose significant entries are near 1.
RANK = 1e-10
"""A smaller singular value is zero. It leaves room for the rounding of a whole reduction."""
ROUNDING = 1e-12
"""What the rounding of a single factorisation can leave."""
SUPPORT = 1e-6
"""A state with a smaller share in a zero's direction takes no part in it."""
CIRCLE = 1e-10
"""A root this close to the unit circle is on it."""


class Root(NamedTuple):
    """A z on or outside the unit circle, and the states that move as z^k while the output is 0."""

    z: complex
    states: tuple[int, ...]


class Pencil:
    """x+ = A x + B a, y = C x + D a. It may have no inputs, or no outputs."""

    def __init__(self, A: Array, B: Array, C: Array, D: Array) -> None:
        # A finely sampled A is close to I, and all that it says is in the difference.
        shifted = A - np.eye(n := len(A))
        self._rate = max(spectral_radius(np.abs(shifted)), 1e-3)
        system = _balanced(np.block([[shifted / self._rate, B / self._rate], [C, D]]), n)
        # Inputs that cancel each other move nothing, and would pass for an unseen attack.
        inputs = system[:, n:] @ _split(system[:, n:])[0]
        self._A, self._B, self._C, self._D = system[:n, :n], inputs[:n], system[n:, :n], inputs[n:]

    def hidden_modes(self) -> list[Root]:
        """The unobservable modes of (A, C) on or outside the unit circle."""
        return self._unseen(self._A, self._C, np.eye(len(self._A)))

    def zeros(self) -> list[Root] | None:
        """The invariant zeros on or outside the unit circle, which include the hidden modes.

        None if the system is not left-invertible: some input moves the state from rest while the
        output stays 0. Otherwise this is the reduction of Emami-Naeini and Van Dooren: outputs
        that no input reaches at once confine the state, until the outputs determine the input.
        """
        if self._B.shape[1] > len(self._C) or self._singular_everywhere():
            return None
        system = self._A, self._B, self._C, self._D
        basis = np.eye(len(self._A))
        while True:
            pause()
            A, B, C, D = system
            direct, delayed = _split(D.T)
            if direct.shape[1] == B.shape[1]:
                closed = A - B @ np.linalg.solve(direct.T @ D, direct.T @ C)
                return self._unseen(closed, delayed.T @ C, basis)
            seen, kept = _split(delayed.T @ C)
            if not seen.size:
                return None
            system = _confined(A, B, C, D, direct, seen, kept)
            basis = basis @ kept

    def _singular_everywhere(self) -> bool:
        """A long reduction can amplify rounding into rank. Single points do not."""
        if not self._B.size:
            return False
        # Far from the poles, a long chain of states damps a signal to nothing, so go near them too.
        poles = np.sort_complex(np.linalg.eigvals(self._A))
        near = poles[:: max(1, len(poles) // 6)] + (0.013 + 0.007j)
        for s in (0.37 + 0.81j, *near):
            pause()
            system = np.block([[self._A - s * np.eye(len(poles)), self._B], [self._C, self._D]])
            if np.linalg.svd(system, compute_uv=False)[-1] > ROUNDING:
                return False
        return True

    def _unseen(self, A: Array, C: Array, basis: Array) -> list[Root]:
        """The Hautus test at each eigenvalue that does not decay. One root of a conjugate pair."""
        if not A.size:
            return []
        roots, size = [], max(1.0, float(np.abs(A).max()))
        for s in _distinct(np.linalg.eigvals(A) / size, 0.1):
            pause()
            z = 1 + self._rate * size * s
            z = complex(z.real) if abs(z.imag) < CIRCLE else z
            if z.imag < 0 or abs(z) < 1 - CIRCLE:
                continue
            _, values, rows = np.linalg.svd(np.vstack([A / size - s * np.eye(len(A)), C]))
            if (values < RANK).any():
                share = np.linalg.norm(basis @ rows[values < RANK].T, axis=1)
                z = z / abs(z) if abs(z) < 1 + CIRCLE else z
                roots.append(Root(z, tuple(np.flatnonzero(share > SUPPORT).tolist())))
        return sorted(roots, key=lambda root: -abs(root.z))


def _confined(
    A: Array, B: Array, C: Array, D: Array, direct: Array, seen: Array, kept: Array
) -> tuple[Array, Array, Array, Array]:
    """On the `kept` states, with the `direct` outputs and the next step's `seen` states read."""
    outputs = np.vstack([direct.T @ C, seen.T @ A])
    return kept.T @ A @ kept, kept.T @ B, outputs @ kept, np.vstack([direct.T @ D, seen.T @ B])


def _distinct(values: NDArray[Any], radius: float) -> Iterator[complex]:
    """The eigenvalues, each multiple one once.

    Rounding scatters a k-fold eigenvalue by eps^(1/k), enough to cross the unit circle, but it
    leaves the mean of the scatter, and its characteristic polynomial, right to about eps.
    """
    from scipy.sparse.csgraph import connected_components  # Slow to import.

    count, labels = connected_components(np.abs(values - values[:, None]) <= radius)
    for group in (values[labels == label] for label in range(count)):
        mean = complex(group.mean())
        if radius < ROUNDING or np.abs(np.poly(group - mean)[1:]).max() < ROUNDING / 10:
            yield mean
        else:
            yield from _distinct(group, radius / 4)


def _split(X: Array) -> tuple[Array, Array]:
    """Orthonormal columns that span the rows of X, and others that span its kernel."""
    _, values, rows = np.linalg.svd(X)
    rank = int((values > RANK).sum())
    return rows[:rank].T, rows[rank:].T


def _balanced(system: Array, n: int) -> Array:
    """The system in the units of states, inputs and outputs that bring its entries nearest to 1.

    With t the logarithm of an entry's size, it minimises the sum of e^t - t by Newton's method, so
    a large entry costs much and a negligible one little. The result does not depend on the units
    given, beyond the rounding of the scales to powers of two.
    """
    i, j = np.nonzero(system)
    logs = np.log(np.abs(system[i, j]))
    nodes = sum(system.shape) - n
    head, tail = np.where(i < n, i, i + system.shape[1] - n), j

    def step(weights: Array, slopes: Array) -> Array:
        links = np.zeros((nodes, nodes))
        links[head, tail] = np.where(head == tail, 0, weights)
        links += links.T
        laplacian = np.diag(links.sum(axis=1) * (1 + 1e-12) + 1e-12) - links
        pull = np.bincount(head, slopes, nodes) - np.bincount(tail, slopes, nodes)
        scales = np.linalg.solve(laplacian, pull)
        return scales - scales.mean()

    def sizes(scales: Array) -> Array:
        return logs + scales[tail] - scales[head]

    def cost(scales: Array) -> float:
        with np.errstate(over="ignore"):
            return float((np.exp(t := sizes(scales)) - t).sum())

    scales = step(np.ones(len(logs)), logs)
    for _ in range(200):
        pause()
        entries, before = np.exp(np.minimum(sizes(scales), 300)), cost(scales)
        move = step(entries + 1e-3, entries - 1)
        while cost(scales + move) > before and np.abs(move).max() > 1e-3:
            move /= 2
        scales += move
        if np.abs(move).max() < 0.02:
            break
    powers = np.rint(scales / np.log(2)).astype(int)
    result = np.zeros_like(system)
    result[i, j] = np.ldexp(system[i, j], powers[tail] - powers[head])
    return result
