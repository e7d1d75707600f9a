"""The matrices of a model: those typed in its tables, and those derived from them."""

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction

import numpy as np
from numpy.linalg import LinAlgError

from .. import gains
from ..errors import InputError
from ..linalg import Array, is_definite, is_stable, symmetric
from ..model import InputNoise
from ..stats.residuals import ResidualLaw
from ..values import doubles, matrix, vector
from .compensator import integrated
from .covariance import mended, semidefinite
from .modes import uncontrollable
from .plant import Plant
from .schema import ControllerTable, ModelFile
from .shapes import as_rows, as_vector, as_weight
from .stability import CIRCLE, unstable_mode

_CONTINUOUS = 'continuous-time matrices (time = "continuous" samples A and B, but never a gain)'


class Dynamics:
    """Reads, derives and checks the noise, K, L and M, in that order.

    What is typed for the plant's own states is padded with zeros for its delay lines.
    """

    def __init__(self, file: ModelFile, plant: Plant) -> None:
        self._plant, self.typed = plant, dict(plant.typed)
        self.A, self.B, self.C, self.D = plant.A, plant.B, plant.C, plant.D
        self.sizes = {"states": plant.own, "inputs": len(plant.inputs), "outputs": len(plant.C)}
        self.sizes["inputs and disturbances"] = len(plant.order)
        self.notes = list(plant.notes)
        self.Ki: Array | None = None
        """The integral gain, where it is designed together with K."""
        self.W = self._padded(
            self._semidefinite("W", file.noise.process, "noise.process", "states"), 0, 1
        )
        self.V = self._semidefinite("V", file.noise.sensor, "noise.sensor", "outputs")
        self.input_noise = self._input_noise(file)
        self._design = self.W
        if plant.drift is not None and self.V is not None:
            self.W = np.zeros_like(self.A) if self.W is None else self.W
            self._design = self.W + plant.drift
        controller = file.controller or ControllerTable()
        self.K = self._controller(controller) if file.controller else np.zeros_like(self.B.T)
        self.L, self.M = self._observer(file, controller)
        self.residues = self._residues()
        if "W" in self.typed and (plant.own < len(self.A) or file.noise.input is not None):
            self.typed["W_typed"] = self.typed.pop("W")
        for key in "KLM" if plant.own < len(self.A) else ():
            if key in self.typed:
                self.typed[f"{key}_typed"] = self.typed.pop(key)

    def _padded(self, X: Array | None, *axes: int) -> Array | None:
        if X is None or self._plant.own == len(self.A):
            return X
        return np.pad(X, [(0, len(self.A) - X.shape[i] if i in axes else 0) for i in (0, 1)])

    def _gain(self, key: str, value: object, field: str, rows: str, columns: str) -> Array:
        """A gain on the plant's own states, or on all of the loop's."""
        axis = int(columns == "states")
        if self._plant.own < len(self.A):
            with suppress(InputError):
                self.sizes["all"] = len(self.A)
                return self._read(key, value, field, *(("all", columns), (rows, "all"))[axis])
        padded = self._padded(self._read(key, value, field, rows, columns), axis)
        assert padded is not None
        return padded

    def _input_noise(self, file: ModelFile) -> InputNoise | None:
        plant, noise, size = self._plant, file.noise, "inputs and disturbances"
        if noise.input is None and noise.input_bound is None:
            return None
        order: Sequence[int] = plant.order
        covariance = self._semidefinite("W_input", noise.input, "noise.input", size)
        covariance = None if covariance is None else covariance[np.ix_(order, order)]
        bound = read_bound(noise.input_bound, "noise.input_bound", len(order), "input")
        found = InputNoise(covariance, bound and tuple(bound[j] for j in order), self.W)
        noisy = np.array(found.bound or 0) != 0
        noisy = noisy if covariance is None else noisy | covariance.any(axis=0)
        if (np.hstack([plant.D, plant.F]).any(axis=0) & noisy).any():
            raise InputError(
                "noise.input: is on an input that reaches an output directly, so the process and "
                "the sensor noise would be correlated. Give that path a delay or a small lag, or "
                "use noise.process."
            )
        if covariance is not None:
            N = np.hstack([plant.B, plant.E])
            self.W = symmetric(N @ covariance @ N.T) + (0 if self.W is None else self.W)
        return found

    def _read(self, key: str, value: object, field: str, rows: str, columns: str) -> Array:
        """Keep the exact matrix under `key`."""
        shape = (self.sizes[rows], self.sizes[columns])
        value = as_rows(value, field, shape, (rows, columns))
        exact = self.typed[key] = matrix(value, field, shape, f"{rows} x {columns}")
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

    def _controller(self, controller: ControllerTable) -> Array:
        dynamic = any(
            getattr(controller, key) is not None for key in ("pid", "integrate", "Ki", *"ABCD")
        )
        if controller.K is None:
            idle = dynamic and controller.Q is None and controller.R is None
            return np.zeros_like(self.B.T) if idle else self._lqr(controller)
        if controller.Q is not None or controller.R is not None:
            raise InputError(
                "controller.K: found together with Q or R. Give K, or give Q and R, but not both."
            )
        K = self._gain("K", controller.K, "controller.K", "inputs", "states")
        # Beside a compensator, the two are judged together.
        mode = unstable_mode(self.A - self.B @ K, self._plant.states, self.A, self.B)
        if mode and not dynamic:
            causes = f"the sign (the law here is u = -K xhat), or {_CONTINUOUS}"
            if is_stable(self.A + self.B @ K):
                causes += ". With K negated it is stable"
            raise _unstable("controller.K", "A - BK", mode, causes)
        return K

    def _lqr(self, controller: ControllerTable) -> Array:
        plant, size = self._plant, "states"
        summed = integrated(controller, plant.outputs) if controller.Ki is None else []
        if summed:
            self.sizes[size := "states and integrals"] = plant.own + len(summed)
        try:
            Q = self._semidefinite("Q", controller.Q, "controller.Q", size)
        except InputError as error:
            why = " With integrate and no Ki, Q weighs the states and then the integrals."
            raise InputError(f"{error}{why if summed else ''}") from None
        R = self._semidefinite("R", controller.R, "controller.R", "inputs")
        if Q is None or R is None:
            missing = "R" if Q is not None else "Q" if R is not None else "K"
            raise InputError(
                f"controller.{missing}: missing. Give K, or give both Q and R; or a "
                "[[controller.pid]]."
            )
        if not is_definite(R):
            raise InputError("controller.R: singular. Give every input a positive cost.")
        # An estimated disturbance serves the residual alone, so it gets no gain.
        n, q = len(self.A) - len(plant.estimated), len(summed)
        dt, weighed = float(plant.dt), [*range(plant.own), *range(n, n + q)]
        A = np.block([[self.A[:n, :n], np.zeros((n, q))], [-dt * self.C[summed, :n], np.eye(q)]])
        B, weight = np.vstack([self.B[:n], -dt * self.D[summed]]), np.zeros_like(A)
        weight[np.ix_(weighed, weighed)] = Q
        try:
            K = _regulator(A, B, weight, R)
            self.Ki = -K[:, n:] if summed else None
            return np.pad(K[:, :n], [(0, 0), (0, len(self.A) - n)])
        except LinAlgError:
            raise InputError(
                "controller.Q, controller.R: the Riccati equation for K has no stabilising "
                f"solution. {self._open_loop()}Check that B can move every unstable mode of A and "
                "that Q weighs every mode on the unit circle, or give K."
            ) from None

    def _observer(self, file: ModelFile, controller: ControllerTable) -> tuple[Array, Array | None]:
        observer, estimate = file.observer, controller.estimate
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
            M = self._gain("filter_gain", observer.L, "observer.L", "states", "outputs")
            self._check_observer(self.A @ M, M, "predictor")
            if filtered:
                self.typed["M"] = self.typed["filter_gain"]
            return self.A @ M, M if filtered else None
        L = self._gain("L", observer.L, "observer.L", "states", "outputs")
        self._check_observer(L, self.A @ L, "filter")
        try:
            return L, gains.filter_gain_from_predictor(self.A, L) if filtered else None
        except LinAlgError:
            raise InputError(
                'observer.L: estimate = "filtered" needs the filter gain M, and A M = L does not '
                'determine it because A is singular. Give M as L, with form = "filter".'
            ) from None

    def _check_observer(self, L: Array, other_L: Array, other_form: str) -> None:
        if not (mode := unstable_mode(self.A - L @ self.C, self._plant.states)):
            return
        self._plant.refuse_hidden_integrator()
        causes = (
            "the sign (the estimate here gains +L r), the form (a filter gain, as from MATLAB's "
            f'dlqe, needs form = "filter"), or {_CONTINUOUS}'
        )
        if is_stable(self.A + L @ self.C):
            causes += ". With L negated it is stable"
        elif is_stable(self.A - other_L @ self.C):
            causes += f'. With form = "{other_form}" it is stable'
        raise _unstable("observer.L", "A - LC", mode, causes)

    def _kalman(self) -> Array:
        if self._design is None or self.V is None:
            raise InputError(
                "observer.L: missing, and the Kalman gain needs both covariances. "
                "Give L in [observer], or add process and sensor to [noise]."
            )
        try:
            return gains.kalman_filter_gain(self.A, self.C, self._design, self.V)
        except LinAlgError:
            self._plant.refuse_hidden_integrator()
            if not is_definite(self.V):
                raise InputError(
                    "noise.sensor: singular, and the Riccati equation for the Kalman gain has no "
                    "stabilising solution with an invertible S. Give every sensor noise of its own."
                ) from None
            raise InputError(
                "observer.L: the Riccati equation for the Kalman gain has no stabilising solution. "
                f"{self._open_loop()}Check that C sees every unstable mode of A and that "
                "noise.process excites every mode on the unit circle, or give L."
                + self._plant.shared_pole_advice
            ) from None

    def _open_loop(self) -> str:
        mode = unstable_mode(self.A, self._plant.states)
        return f"As for the plant, {mode}. " if mode else ""

    def _residues(self) -> ResidualLaw | None:
        if self._design is None or self.V is None:
            return None
        residues = ResidualLaw(self.A, self.C, self.L, self._design, self.V)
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


def _regulator(A: Array, B: Array, Q: Array, R: Array) -> Array:
    try:
        return gains.lqr(A, B, Q, R)
    except LinAlgError:
        loads, F = uncontrollable(A, B)
        if not len(loads) or np.abs(np.linalg.eigvals(F)).max() > 1 + CIRCLE:
            raise
        return gains.lqr_with_loads(A, B, Q, R, loads)


def read_bound(value: object, field: str, length: int, per: str) -> tuple[Fraction, ...] | None:
    if value is None:
        return None
    bound = vector(as_vector(value, field), field, length, per)
    if min(bound) < 0:
        raise InputError(
            f"{field}: found {float(min(bound)):g}. Each bound is a size, so make it 0 or more."
        )
    return bound


def _unstable(field: str, name: str, mode: str, causes: str) -> InputError:
    return InputError(
        f"{field}: {name} is unstable: {mode}, and all must be below 1. Likely causes: {causes}."
    )
