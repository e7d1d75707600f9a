"""The matrices of a model: those typed in its tables, and those derived from them."""

from fractions import Fraction

import numpy as np
from numpy.linalg import LinAlgError

from .. import gains
from ..errors import InputError
from ..linalg import Array, is_definite, is_stable, spectral_radius, symmetric
from ..stats.residuals import ResidualLaw
from ..values import ExactMatrix, doubles, matrix, positive
from .covariance import mended, semidefinite
from .schema import ControllerTable, ModelFile, PlantTable
from .shapes import as_rows, as_weight

_CONTINUOUS = 'continuous-time matrices (time = "continuous" samples A and B, but never a gain)'


class Dynamics:
    """Reads, derives and checks A, B, C, D, W, V, K, L and M, in that order."""

    def __init__(self, file: ModelFile) -> None:
        self.typed: dict[str, ExactMatrix] = {}
        self.sizes: dict[str, int] = {}
        self.notes: list[str] = []
        self.dt = _sampling_time(file.plant)
        self.A, self.B, self.C, self.D = self._plant(file.plant)
        self.W = self._semidefinite("W", file.noise.process, "noise.process", "states")
        self.V = self._semidefinite("V", file.noise.sensor, "noise.sensor", "outputs")
        self.K = self._controller(file.controller)
        self.L, self.M = self._observer(file)
        self.residues = self._residues()

    def _read(self, key: str, value: object, field: str, rows: str, columns: str) -> Array:
        """Keep the exact matrix under `key`. The first one to use a size settles it."""
        shape = (self.sizes.get(rows), self.sizes.get(columns))
        value = as_rows(value, field, shape, (rows, columns))
        exact = self.typed[key] = matrix(value, field, shape, f"{rows} x {columns}")
        if rows == columns and len(exact) != len(exact[0]):
            raise InputError(
                f"{field}: wanted a square matrix ({rows} x {rows}), found {len(exact)} x "
                f"{len(exact[0])}. Check its rows and columns."
            )
        self.sizes |= {rows: len(exact), columns: len(exact[0])}
        return doubles(exact)

    def _semidefinite(self, key: str, value: object, field: str, size: str) -> Array | None:
        if value is None:
            return None
        X = self._read(key, as_weight(value, field, self.sizes[size]), field, size, size)
        if key == "R" and not is_definite(symmetric(X)):
            return semidefinite(X, field)  # Mending would hide that it is singular.
        X, note = mended(X, field)
        if note:
            self.notes.append(note)
        return X

    def _plant(self, plant: PlantTable) -> tuple[Array, Array, Array, Array]:
        suffix = "_continuous" if plant.time == "continuous" else ""
        A = self._read(f"A{suffix}", plant.A, "plant.A", "states", "states")
        B = self._read(f"B{suffix}", plant.B, "plant.B", "states", "inputs")
        C = self._read("C", plant.C, "plant.C", "outputs", "states")
        feedthrough = [[0] * B.shape[1]] * len(C) if plant.D is None else plant.D
        D = self._read("D", feedthrough, "plant.D", "outputs", "inputs")
        if plant.time == "continuous":
            try:
                A, B = gains.zero_order_hold(A, B, float(self.dt))
            except LinAlgError:
                raise InputError(
                    f"plant.dt: sampling A at dt = {float(self.dt):g} overflows. "
                    "Check that A and dt use the same unit of time."
                ) from None
        return A, B, C, D

    def _controller(self, controller: ControllerTable) -> Array:
        if controller.K is None:
            return self._lqr(controller)
        if controller.Q is not None or controller.R is not None:
            raise InputError(
                "controller.K: found together with Q or R. Give K, or give Q and R, but not both."
            )
        K = self._read("K", controller.K, "controller.K", "inputs", "states")
        if not is_stable(closed := self.A - self.B @ K):
            causes = f"the sign (the law here is u = -K xhat), or {_CONTINUOUS}"
            if is_stable(self.A + self.B @ K):
                causes += ". With K negated it is stable"
            raise _unstable("controller.K", "A - BK", closed, causes)
        return K

    def _lqr(self, controller: ControllerTable) -> Array:
        Q = self._semidefinite("Q", controller.Q, "controller.Q", "states")
        R = self._semidefinite("R", controller.R, "controller.R", "inputs")
        if Q is None or R is None:
            missing = "R" if Q is not None else "Q" if R is not None else "K"
            raise InputError(f"controller.{missing}: missing. Give K, or give both Q and R.")
        if not is_definite(R):
            raise InputError("controller.R: singular. Give every input a positive cost.")
        try:
            return gains.lqr(self.A, self.B, Q, R)
        except LinAlgError:
            raise InputError(
                "controller.Q, controller.R: the Riccati equation for K has no stabilising "
                "solution. Check that B can move every unstable mode of A and that Q weighs every "
                "mode on the unit circle, or give K."
            ) from None

    def _observer(self, file: ModelFile) -> tuple[Array, Array | None]:
        observer, estimate = file.observer, file.controller.estimate
        filtered = estimate == "filtered"
        if observer.form == "filter" and estimate is None:
            raise InputError(
                'controller.estimate: missing, and with form = "filter" there are two possible '
                'loops. Add estimate = "filtered" if u uses the current reading, or "predicted".'
            )
        if filtered and self.D.any():
            raise InputError(
                'controller.estimate: "filtered" needs D = 0, or u and y would each depend on the '
                'other, and plant.D is not zero. Use "predicted", or remove D.'
            )
        if observer.L is None:
            M = self._kalman()
            return self.A @ M, M if filtered else None
        if observer.form == "filter":
            M = self._read("filter_gain", observer.L, "observer.L", "states", "outputs")
            self._check_observer(self.A @ M, M, "predictor")
            if filtered:
                self.typed["M"] = self.typed["filter_gain"]
            return self.A @ M, M if filtered else None
        L = self._read("L", observer.L, "observer.L", "states", "outputs")
        self._check_observer(L, self.A @ L, "filter")
        try:
            return L, gains.filter_gain_from_predictor(self.A, L) if filtered else None
        except LinAlgError:
            raise InputError(
                'observer.L: estimate = "filtered" needs the filter gain M, and A M = L does not '
                'determine it because A is singular. Give M as L, with form = "filter".'
            ) from None

    def _check_observer(self, L: Array, other_L: Array, other_form: str) -> None:
        if is_stable(error := self.A - L @ self.C):
            return
        causes = (
            "the sign (the estimate here gains +L r), the form (a filter gain, as from MATLAB's "
            f'dlqe, needs form = "filter"), or {_CONTINUOUS}'
        )
        if is_stable(self.A + L @ self.C):
            causes += ". With L negated it is stable"
        elif is_stable(self.A - other_L @ self.C):
            causes += f'. With form = "{other_form}" it is stable'
        raise _unstable("observer.L", "A - LC", error, causes)

    def _kalman(self) -> Array:
        if self.W is None or self.V is None:
            raise InputError(
                "observer.L: missing, and the Kalman gain needs both covariances. "
                "Give L in [observer], or add process and sensor to [noise]."
            )
        try:
            return gains.kalman_filter_gain(self.A, self.C, self.W, self.V)
        except LinAlgError:
            if not is_definite(self.V):
                raise InputError(
                    "noise.sensor: singular, and the Riccati equation for the Kalman gain has no "
                    "stabilising solution with an invertible S. Give every sensor noise of its own."
                ) from None
            raise InputError(
                "observer.L: the Riccati equation for the Kalman gain has no stabilising solution. "
                "Check that C sees every unstable mode of A and that noise.process excites every "
                "mode on the unit circle, or give L."
            ) from None

    def _residues(self) -> ResidualLaw | None:
        if self.W is None or self.V is None:
            return None
        residues = ResidualLaw(self.A, self.C, self.L, self.W, self.V)
        with np.errstate(all="ignore"):
            S = residues.S
        if not np.isfinite(S).all():
            raise InputError("noise: the residual's covariance S overflows. Change the units.")
        if not is_definite(S) or np.diag(S).min() < 1e-250:
            raise InputError(
                "noise.sensor: the residual's covariance S = C P C' + V is singular, so some "
                "combination of the readings has no noise. Give every sensor noise of its own."
            )
        return residues


def _sampling_time(plant: PlantTable) -> Fraction:
    if plant.dt is not None:
        return positive(plant.dt, "plant.dt")
    if plant.time == "continuous":
        raise InputError("plant.dt: missing. Add the time between samples of the continuous plant.")
    return Fraction(1)


def _unstable(field: str, name: str, closed: Array, causes: str) -> InputError:
    return InputError(
        f"{field}: {name} is unstable: it has a pole of size {spectral_radius(closed):.6g}, and "
        f"all must be below 1. Likely causes: {causes}."
    )
