"""The two kinds of constraint on a step's own variables, as an interior-point method moves in them.

Arrays are [variable][column]. `worth` is what a variable adds to the Lagrangian, apart from these
constraints. Newton's step is D (worth + aim), where D, the variance, inverts the barrier's Hessian.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ....models.model import Array
from ..solver import Indices


def dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)


class Cone(ABC):
    degree: Array
    """The gap on the central path, over mu."""
    seen: Array | None = None
    """1 where the rows feel a variable and 0 where they do not, if there is any such place."""
    _lasting: tuple[str, ...]

    @abstractmethod
    def centre(self, mu: Array) -> None:
        """Choose the duals that put the point on the central path."""

    @abstractmethod
    def gap(self) -> Array: ...

    @abstractmethod
    def patterns(self, effects: Array) -> Array:
        """[feature][i][j], which `variances` weighs to give effects D effects'."""

    @abstractmethod
    def variances(self) -> Array: ...

    @abstractmethod
    def write_roots(self, roots: Array) -> None:
        """Fill in [column][i][j], which is zero, with R such that R' R = D."""

    @abstractmethod
    def begin(self, mu: Array) -> None:
        """Begin an iteration, after `gap`, aiming at a gap of zero."""

    @abstractmethod
    def aim(self, mu: Array) -> None:
        """Aim at the central path instead, less the last direction's second-order error."""

    @abstractmethod
    def step(self, worth: Array) -> Array: ...

    @abstractmethod
    def direct(self, worth: Array) -> tuple[Array, Array, Array]:
        """Take up `step` as the direction. Gives it, and the reciprocals of how far the primal and
        the dual point can go."""

    @abstractmethod
    def move(self, primal: Array, dual: Array) -> None: ...

    def felt(self, values: Array, which: slice | int = slice(None)) -> Array:
        """The values of these variables, with zeros where the rows do not feel them."""
        return values if self.seen is None else values * self.seen[which]

    def keep(self, columns: Indices) -> None:
        for name in ("degree", *self._lasting, *(() if self.seen is None else ("seen",))):
            setattr(self, name, getattr(self, name).take(columns, axis=-1))


Cones = Sequence[tuple[slice, Cone]]
"""A block's cones, each with its variables. The first is its boxes."""


class Boxes(Cone):
    """low <= u <= high. A variable with neither end gets the curvature `loose` times mu."""

    _lasting = ("_s", "_z", "_real", "_curvature")

    def __init__(self, u: Array, low: Array, high: Array, loose: Array) -> None:
        below, above = np.isfinite(low) & (low < high), np.isfinite(high) & (low < high)
        real = np.vstack([below, above])
        used = real.any(axis=1)
        self._signs = np.vstack([np.eye(len(u)), -np.eye(len(u))])[used]
        self._real = real[used].astype(float)
        self._s = np.where(real, np.vstack([u - low, high - u]), 1.0)[used]
        self._curvature = np.where(low < high, np.where(below | above, 0.0, loose), np.inf)
        self.degree = self._real.sum(axis=0)

    def centre(self, mu: Array) -> None:
        self._z = mu * self._real / self._s

    def gap(self) -> Array:
        return dot(self._s, self._z)

    def patterns(self, effects: Array) -> Array:
        return effects.T[:, :, None] * effects.T[:, None]

    def variances(self) -> Array:
        return self.felt(self._variance)

    def write_roots(self, roots: Array) -> None:
        places = np.arange(len(self._variance))
        roots[:, places, places] = np.sqrt(self.variances()).T

    def begin(self, mu: Array) -> None:
        self._ratio = self._z / self._s
        self._variance = 1 / (np.abs(self._signs.T) @ self._ratio + mu * self._curvature)
        self._target = self._pull = 0.0

    def aim(self, mu: Array) -> None:
        self._target = (mu - self._ds * self._dz) * self._real / self._s
        self._pull = self._signs.T @ self._target

    def step(self, worth: Array) -> Array:
        return self._variance * (worth + self._pull)

    def direct(self, worth: Array) -> tuple[Array, Array, Array]:
        du = self.step(worth)
        self._ds = self._real * (self._signs @ du)
        self._dz = self._target - self._z - self._ratio * self._ds
        primal, dual = self._ds / self._s, self._dz / (self._z + 1e-300)
        return du, -primal.min(axis=0, initial=0.0), -dual.min(axis=0, initial=0.0)

    def move(self, primal: Array, dual: Array) -> None:
        self._s += primal * self._ds
        self._z += dual * self._dz


class Paraboloid(Cone):
    """q >= |r|^2 on the variables (q, r): a second-order cone, with Nesterov and Todd's scaling.

    All is kept relative to the present r, so that nothing cancels near the boundary. The primal
    point is its height h = q - |r|^2. The dual point is the function price q + slope . r + level of
    the relative coordinates, and `least` is its least value on the paraboloid. The rows feel q
    everywhere, and all of r or none of it.
    """

    _lasting = ("_r", "_h", "_price", "_slope", "_least")

    def __init__(self, u: Array) -> None:
        self._r, self._h = u[1:].copy(), u[0] - dot(u[1:], u[1:])
        self.degree = np.full(u.shape[1], 2.0)

    def centre(self, mu: Array) -> None:
        self._price, self._slope, self._least = mu / self._h, np.zeros_like(self._r), mu.copy()

    def gap(self) -> Array:
        self._rise = dot(self._slope, self._slope) / (4 * self._price)
        self._level = self._least + self._rise
        self._gap = self._price * self._h + self._level
        return self._gap

    def patterns(self, effects: Array) -> Array:
        q, r = effects[:, 0], effects[:, 1:]
        mixed = r.T[:, :, None] * q
        return np.array([np.outer(q, q), r @ r.T, *(mixed + mixed.transpose(0, 2, 1))])

    def variances(self) -> Array:
        mixed = self._across * self._tilt
        own = self._along + dot(mixed, self._tilt)
        return np.vstack([own, self.felt(self._across, -1), self.felt(mixed, -1)])

    def write_roots(self, roots: Array) -> None:
        places, across = np.arange(1, 1 + len(self._r)), np.sqrt(self._across)
        roots[:, 0, 0], roots[:, 1:, 0] = np.sqrt(self._along), (across * self._tilt).T
        roots[:, places, places] = self.felt(across, -1)[:, None]

    def begin(self, mu: Array) -> None:
        price = self._price
        a, b = np.sqrt(self._h), np.sqrt(self._least / price)
        share = a / (a + b)
        self._across = a / (2 * price * b)
        self._along = (self._h + share * share * self._rise / price) / price
        self._offset = self._slope * (-share / price)
        self._tilt = 2 * self._r + self._offset
        self._on_q = self._on_r = self._on_gap = 0.0

    def aim(self, mu: Array) -> None:
        h, dh, dr, dprice, dslope = self._h, self._dh, self._dr, self._dprice, self._dslope
        straight, cross = dh * dprice, dot(dr, dslope)
        self._on_q = (mu - straight - cross / 2) / h
        self._on_r = (
            self._offset * self._on_q - dslope * (dh / (2 * h)) - dr * (self._dlevel / h + dprice)
        )
        self._on_gap = 2 * mu - straight - cross

    def step(self, worth: Array) -> Array:
        du = self._tilt * worth[0]
        du += worth[1:]
        du += self._on_r
        du *= self._across
        self._lift = self._along * (worth[0] + self._on_q)
        return np.vstack([self._lift + dot(self._tilt, du), du])

    def direct(self, worth: Array) -> tuple[Array, Array, Array]:
        du, h, price, slope = self.step(worth), self._h, self._price, self._slope
        self._dr = dr = du[1:]
        self._dh = dh = self._lift + dot(self._offset, dr)
        self._dprice = dprice = -worth[0] - price
        self._dslope = dslope = self._r * (-2 * worth[0]) - worth[1:] - slope
        self._dlevel = dlevel = self._on_gap - self._gap - price * dh - dot(slope, dr) - h * dprice
        self._bend = dot(dr, dr)
        linear = price * dlevel + dprice * self._level - dot(slope, dslope) / 2
        square = dprice * dlevel - dot(dslope, dslope) / 4
        return du, _root(h, dh, -self._bend), _root(price * self._least, linear, square)

    def move(self, primal: Array, dual: Array) -> None:
        shift = primal * self._dr
        self._r += shift
        self._h = self._h + primal * (self._dh - primal * self._bend)
        self._price = self._price + dual * self._dprice
        self._slope += dual * self._dslope
        rise = dot(self._slope, self._slope) / (4 * self._price)
        self._least = self._level + dual * self._dlevel - rise
        self._slope += 2 * self._price * shift


def _root(constant: Array, linear: Array, square: Array) -> Array:
    """The largest 1 / t at which constant + linear t + square t^2 is zero."""
    return (np.sqrt(np.abs(linear * linear - 4 * constant * square)) - linear) / (2 * constant)
