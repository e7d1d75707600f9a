"""Recovery: an estimate that the attacker has not touched, and who controls the plant."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...proofs.kernel.diagram import Diagram
from ..adaptive import Flags
from ..errors import InputError
from ..linalg import Array, spectral_radius
from ..model import Model, Range, Recovery
from .fallback import regulator
from .interpreter import Box, Schedule, matrix

HAND_BACK = 0.9
"""The recovery controller hands back in this share of the preferred region."""
TAKE_BACK = 1.8
"""It takes over again outside this multiple of the region. The state feedback overshoots on its
way in, and a narrower gap would switch between the two at every step."""
_GAINS = 200
"""The Kalman gain is followed for this many steps, ten times the default `age`, and then held."""


def nominal(model: Model) -> Diagram:
    """The diagram with the linear controller, even where a network stands in for it."""
    return (replace(model, controller=None) if model.controller else model).diagram


@lru_cache(maxsize=8)
def state_feedback(model: Model) -> Array:
    """The linear controller's gain from the estimate to the command, with its sign. Beside a
    compensator, K may not hold the plant by itself, and then an LQR stands in."""
    gain = matrix(nominal(model), ["estimate"], ["command"])
    if model.compensator and not (gain.any() and spectral_radius(model.A + model.B @ gain) < 1):
        return -regulator(model)
    return gain


def recovery_of(model: Model) -> Recovery:
    """The model's [recovery], with a finite range for every input.

    An input with no range there and no limits gets the most that the state feedback asks for in the
    safe set.

    Parameters
    ----------
    model : Model

    Returns
    -------
    Recovery

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.recovery import recovery_of
    >>> recovery_of(load_model("ttc")).age
    20
    """
    stated = model.recovery or Recovery(model.input_limits)
    sizes = np.abs(state_feedback(model)) @ state_sizes(model)
    inputs = (
        Range(
            *(
                end if np.isfinite(float(end)) else sign * (size or 1.0)
                for sign, end in ((-1, max(own.low, limits.low)), (1, min(own.high, limits.high)))
            )
        )
        for own, limits, size in zip(stated.inputs, model.input_limits, sizes.tolist())
    )
    return stated._replace(inputs=tuple(inputs))


def state_sizes(model: Model) -> Array:
    """A scale for each state: its safe limit, or for a free one, what the others can move it by.

    Parameters
    ----------
    model : Model

    Returns
    -------
    ndarray
        Positive, in the units of the states.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.recovery import state_sizes
    >>> state_sizes(load_model("ttc"))
    array([25., 30.])
    """
    sizes = np.zeros(len(model.states))
    for ranges in (model.initial, model.preferred or (), model.safe):
        for i, allowed in enumerate(ranges):
            ends = [abs(float(end)) for end in allowed if np.isfinite(float(end))]
            sizes[i] = max([sizes[i], *ends])
    for _, row, allowed in model.constraints:
        level = max((abs(float(end)) for end in allowed if np.isfinite(float(end))), default=0.0)
        for i, entry in enumerate(row):
            sizes[i] = sizes[i] or (level / abs(float(entry)) if entry else 0.0)
    if model.S is not None:
        noise = 10 * np.sqrt(np.diag(model.residues.P))
        closed = np.abs(model.A + model.B @ state_feedback(model))
        moved = closed @ sizes
        # A size takes a step for each place in a delay line.
        for _ in model.states[model.declared :] if model.declared is not None else ():
            moved = np.where(moved > 0, moved, closed @ np.where(sizes > 0, sizes, moved))
        sizes = np.where(sizes > 0, sizes, np.maximum(noise, moved))
    return np.where(sizes > 0, sizes, 1.0)


def home_of(model: Model) -> Array:
    """The point that the preferred region is scaled about: the origin, or else its middle.

    Parameters
    ----------
    model : Model

    Returns
    -------
    ndarray
        A deviation from the operating point.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.recovery import home_of
    >>> home_of(load_model("ttc"))
    array([0., 0.])
    """
    region = Box(model.preferred or model.safe)
    low, high = (region.clip(sign * 1e3 * state_sizes(model)) for sign in (-1, 1))
    return np.where((low < 0) & (high > 0), 0.0, (low + high) / 2)


@lru_cache(maxsize=8)
def honest_filter(model: Model) -> tuple[Array, list[Array]]:
    """The time-varying Kalman predictor on the sensors that the attacker does not hold.

    Its gain is A P C' (C P C' + V)^-1, with P starting from the observer's steady-state error.

    Parameters
    ----------
    model : Model

    Returns
    -------
    gains : ndarray
        [steps since the checkpoint][state][output], with zero columns for the attacked sensors.
    covariances : list of ndarray
        P, for each number of steps since the checkpoint.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.recovery import honest_filter
    >>> honest_filter(load_model("ttc"))[0][0].ravel()  # its one sensor is attacked
    array([0., 0.])
    """
    honest = [i for i, (low, high) in enumerate(model.sensor_attack) if low == high == 0]
    gains, covariances = np.zeros((_GAINS, *model.C.T.shape)), [model.residues.P]
    A, C, V = model.A, model.C[honest], model.residues.V[np.ix_(honest, honest)]
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(_GAINS):
            P = covariances[-1]
            gain = A @ P @ C.T @ np.linalg.pinv(np.nan_to_num(C @ P @ C.T + V), hermitian=True)
            gains[k][:, honest], closed = np.nan_to_num(gain), A - gain @ C
            covariances.append(closed @ P @ closed.T + model.residues.W + gain @ V @ gain.T)
    return gains, covariances


def trusted_covariance(model: Model) -> Array:
    """The covariance of the trusted estimate's error when the recovery controller takes over.

    Parameters
    ----------
    model : Model

    Returns
    -------
    ndarray
        That of `honest_filter` after `age` steps.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.recovery import trusted_covariance
    >>> trusted_covariance(load_model("ttc")).shape
    (2, 2)
    """
    return honest_filter(model)[1][min(recovery_of(model).age, _GAINS)]


class Supervisor:
    """Supervisory switching between the controllers, for a batch of runs.

    On an alarm it rolls the estimate of `age` steps ago forward without the suspect sensors. If
    that is outside the preferred region, the recovery controller takes over. Once it is inside, the
    state feedback acts on it. The sensors are trusted again after `length` steps without alarm.

    Parameters
    ----------
    model : Model
    runs : int

    Attributes
    ----------
    suspicious, recovering : ndarray of bool
        Where the suspect sensors are left out, and where the recovery controller is in charge.
    estimate : ndarray
        The trusted estimate, where `suspicious`.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.recovery import Supervisor
    >>> import numpy as np
    >>> supervisor, zero = Supervisor(load_model("ttc"), 1), np.zeros((1, 1))
    >>> supervisor.record(np.array([[20.0, 0]]), u=zero, y=zero)
    >>> supervisor.react(alarm=np.array([True]))
    >>> supervisor.recovering
    array([ True])
    """

    def __init__(self, model: Model, runs: int) -> None:
        if model.preferred is None:
            raise InputError(f"{model.source}: preferred: missing, and recovery needs it. Add it.")
        self._model, self.settings = model, recovery_of(model)
        self._gains, self._feedback = honest_filter(model)[0], state_feedback(model)
        self._residual, self._update = (Schedule(model.diagram, [s]) for s in ("r", "xhat_next"))
        self.inputs, self._region = Box(self.settings.inputs), Box(model.preferred)
        n, p, m = len(model.states), len(model.inputs), len(model.outputs)
        self._past = np.zeros((self.settings.age, runs, n + p + m))
        self._slot = 0
        self._home = home_of(model)
        self._known = np.zeros(runs, dtype=int)
        self._rolled = np.zeros(runs, dtype=int)
        self._quiet = np.zeros(runs, dtype=int)
        self.estimate = np.zeros((runs, n))
        """Meaningful where `suspicious`."""
        self.suspicious: Flags = np.zeros(runs, dtype=bool)
        self.recovering: Flags = np.zeros(runs, dtype=bool)

    def record(self, xhat: Array, u: Array, y: Array) -> None:
        """Note a step: the estimate before it, the input sent and the reading."""
        self._past[self._slot] = np.concatenate([xhat, u, y], axis=1)
        self._slot = (self._slot + 1) % len(self._past)
        self._known += 1
        if self.suspicious.any():
            self.estimate = self._advance(self.estimate, u, y, self._rolled)
            self._rolled += 1

    def react(self, alarm: Flags) -> None:
        """Take the verdict on the step that was last recorded."""
        if (fresh := alarm & ~self.suspicious & (self._known > 0)).any():
            estimate, steps = self._roll(fresh)
            self.estimate[fresh], self._rolled[fresh] = estimate, steps
            self.suspicious[fresh] = self.recovering[fresh] = self._region.excludes(estimate)
        if self.suspicious.any():
            self._quiet = np.where(alarm, 0, self._quiet + 1)
            self.recovering |= self.suspicious & self._outside(TAKE_BACK)
            self.recovering &= self._outside(HAND_BACK)
            self.suspicious &= self.recovering | (self._quiet < self.settings.length)

    def preview(self) -> Array:
        """The estimate that each run would have after an alarm on the step last recorded."""
        rolled, _ = self._roll(np.ones_like(self.suspicious))
        return np.where(self.suspicious[:, None], self.estimate, rolled)

    def take_over(self, runs: Flags, estimate: Array) -> None:
        """Start these runs in recovery, from this estimate, given for all runs."""
        self.estimate[runs], self._rolled[runs], self._quiet[runs] = (
            estimate[runs],
            len(self._past),
            0,
        )
        self.suspicious[runs] = self.recovering[runs] = True

    def command(self, recovery: Array | None) -> Array:
        """The input for the suspicious runs. With no recovery input, the state feedback's."""
        u = self.estimate @ self._feedback.T
        return self.inputs.clip(
            u if recovery is None else np.where(self.recovering[:, None], recovery, u)
        )

    def reset(self, runs: Flags) -> None:
        self._known[runs] = 0
        self.suspicious[runs] = self.recovering[runs] = False

    def _outside(self, share: float) -> Flags:
        return self._region.excludes(self._home + (self.estimate - self._home) / share)

    def _roll(self, runs: Flags) -> tuple[Array, Array]:
        age, (n, p) = len(self._past), self._model.B.shape
        steps = np.minimum(self._known[runs], age)
        estimate = np.zeros((len(steps), n))
        for back in range(int(steps.max()), 0, -1):
            row = self._past[(self._slot - back) % age, runs]
            estimate = np.where((steps == back)[:, None], row[:, :n], estimate)
            since = np.maximum(steps - back, 0)
            estimate = self._advance(estimate, row[:, n : n + p], row[:, n + p :], since)
        return estimate, steps

    def _advance(self, estimate: Array, u: Array, y: Array, since: NDArray[Any]) -> Array:
        """A step of the observer, with the honest filter's correction in place of its own."""
        signals = self._residual({"xhat": estimate, "u": u, "y": y})
        gains = self._gains.take(since, axis=0, mode="clip")
        signals["correction"] = np.einsum("rnm,rm->rn", gains, signals["r"])
        return self._update(signals)["xhat_next"]
