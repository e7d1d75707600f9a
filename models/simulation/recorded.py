"""The observer and the detectors over a recording, a block of steps at a time."""

import numpy as np

from ..adaptive import Flags
from ..detectors import ChiSquared, Mewma
from ..detectors.cusum import Cusum
from ..errors import InputError
from ..linalg import Array, spectral_radius
from ..model import Model
from .stepper import Box

_STRETCH = 64


class LinearFilter:
    """x_k = F x_k-1 + b_k for a stable F, from x_-1 = 0. A block of N steps takes log2 N passes:
    after the pass with F^s, each x_k holds the terms of its last 2s steps."""

    def __init__(self, F: Array) -> None:
        self._F, self.last = F, np.zeros(len(F))

    def after(self, b: Array) -> Array:
        """Each x_k, [step][entry]."""
        x, power, span = b.copy(), self._F.T, 1
        x[0] += self._F @ self.last
        while span < len(x) and abs(power).max() > 1e-100:
            x[span:] += x[:-span] @ power
            power, span = power @ power, 2 * span
        self.last = x[-1].copy()
        return x

    def before(self, b: Array) -> Array:
        """Each x_k-1."""
        first = self.last
        return np.vstack([first, self.after(b)[:-1]])


class Observer:
    """Gives the residuals of recorded readings, from xhat_0 = 0.

    A lost reading, NaN, has the residual 0. The model's controller gives a lost input, or every
    input where none is logged. Such steps, and those that saturate, are taken one by one.
    """

    def __init__(self, model: Model, logged: bool) -> None:
        A, B, C, D, K, L = model.A, model.B, model.C, model.D, model.K, model.L
        self._model, self._limits = model, Box(model.input_limits)
        self._drive = B - L @ D
        # With no clip, u = xhat from_estimate' + y from_reading'.
        self._from_reading = np.zeros((len(K), len(C))) if model.M is None else -K @ model.M
        self._from_estimate = -K - self._from_reading @ C
        F = A - L @ C + (0 if logged else self._drive @ self._from_estimate)
        self.radius = spectral_radius(F)
        """The rate at which the estimate forgets its start."""
        if self.radius >= 1 and not model.controller:
            raise InputError(
                f"the log has no inputs, and {model.name}'s controller is unstable on its own, so "
                "they cannot be rebuilt from the readings: any rounding would grow without limit. "
                f"Log {', '.join(model.inputs)}, or name the columns with --column."
            )
        self._xhat = LinearFilter(F)

    def residues(self, y: Array, u: Array | None) -> Array:
        r = np.empty_like(y)
        lost = np.asarray(np.isnan(y if u is None else np.hstack([y, u])).any(axis=1))
        done, reach = 0, len(y)
        while done < len(y):
            ahead = lost[done : done + reach]
            stop = done + (int(ahead.argmax()) if ahead.any() else len(ahead))
            taken = 0
            if stop > done and (u is not None or not self._model.controller):
                part = self._linear(y[done:stop], None if u is None else u[done:stop])
                taken = len(part)
                r[done : done + taken] = part
            done += taken
            if taken < reach:
                stop = min(done + (_STRETCH if taken < _STRETCH else 1), len(y))
                for k in range(done, stop):
                    r[k] = self._step(y[k], None if u is None else u[k])
                done = stop
            reach = max(2 * taken, 4 * _STRETCH)
        return r

    def _linear(self, y: Array, u: Array | None) -> Array:
        """The residuals up to the first step at which the controller saturates."""
        model, own = self._model, u is None
        u = y @ self._from_reading.T if u is None else u
        xhat = self._xhat.before(u @ self._drive.T + y @ model.L.T)
        count = len(y)
        if own:
            u = u + xhat @ self._from_estimate.T
            if (clipped := self._limits.excludes(u)).any():
                count = int(clipped.argmax())
                self._xhat.last = xhat[count]
        return (y - xhat @ model.C.T - u @ model.D.T)[:count]

    def _step(self, y: Array, u: Array | None) -> Array:
        model, xhat = self._model, self._xhat.last
        error, lost = y - model.C @ xhat, np.isnan(y)
        error[lost] = 0
        if u is None or np.isnan(u).any():
            estimate = xhat if model.M is None else xhat + model.M @ error
            own = model.controller(estimate) if model.controller else -model.K @ estimate
            own = np.minimum(np.maximum(own, self._limits.low), self._limits.high)
            u = own if u is None else np.where(np.isnan(u), own, u)
        r = error - model.D @ u
        r[lost] = 0
        self._xhat.last = model.A @ xhat + model.B @ u + model.L @ r
        return r


class Alarms:
    """The model's detector, policy and envelope, as `Stepper` runs them. Limits are not its job."""

    def __init__(self, model: Model) -> None:
        self._model, detector, policy = model, model.detector, model.policy
        window = detector.window if isinstance(detector, ChiSquared) else 1
        self.window = max(window, policy.max_window if policy else 1)
        self._past, self._sum = np.zeros(self.window - 1), 0.0
        own = [float(detector.beta)] if isinstance(detector, Mewma) else []
        betas = [*own, *(policy.betas if policy else ())]
        betas += model.envelope.betas if model.envelope else ()
        self._means = {beta: LinearFilter((1 - beta) * np.eye(len(model.C))) for beta in betas}
        self.radius = 1 - min(betas, default=1)
        """The rate at which the slowest running mean forgets."""

    def __call__(self, r: Array, y: Array) -> Flags:
        model, alarm = self._model, np.zeros(len(r), dtype=bool)
        detector, policy = model.detector, model.policy
        means = {beta: each.after(beta * r) for beta, each in self._means.items()}
        q = self._size(r) if detector or policy else np.zeros(len(r))
        history = np.concatenate([self._past, q])
        self._past = history[len(q) :]
        if detector:
            if isinstance(detector, ChiSquared):
                statistic = _window_sums(history, detector.window)[-len(q) :]
            elif isinstance(detector, Mewma):
                beta = float(detector.beta)
                statistic = self._size(means[beta]) * (2 - beta) / beta
            else:
                assert isinstance(detector, Cusum)
                statistic = self._cumulative(q, float(detector.bias), float(detector.threshold))
            alarm |= ~(statistic < float(detector.threshold))
        if policy:
            seen = np.hstack([r, y, *(means[beta] for beta in policy.betas)])
            choice, longest = policy.network(seen, deployed=model.deployed), policy.max_window
            wanted = choice[:, 1] if choice.shape[1] > 1 else np.full(len(q), longest)
            windows = np.fmin(np.fmax(np.floor(wanted + 0.5), 1), longest).astype(int)
            for window in np.unique(windows).tolist():
                sums = _window_sums(history, window)[-len(q) :]
                alarm |= (windows == window) & ~(sums < choice[:, 0])
        if model.envelope:
            columns = [r[:, :0], *(means[beta] for beta in model.envelope.betas)]
            alarm |= model.envelope.excludes(r, np.hstack(columns))
        return alarm

    def _size(self, r: Array) -> Array:
        return ((r @ self._model.S_inv) * r).sum(axis=1)

    def _cumulative(self, q: Array, bias: float, threshold: float) -> Array:
        s, sums = self._sum, []
        for each in q.tolist():
            sums.append(s := max(s + each - bias, 0.0))
            if not s < threshold:
                s = 0.0
        self._sum = s
        return np.array(sums)


def _window_sums(q: Array, window: int) -> Array:
    """Each is the end of one stretch of `window` steps plus the start of the next. Nothing is
    subtracted, so a huge q leaves no rounding error behind."""
    stretches = np.pad(q, (0, -len(q) % window)).reshape(-1, window)
    sums = stretches.cumsum(axis=1)
    sums[1:, :-1] += stretches[:-1, :0:-1].cumsum(axis=1)[:, ::-1]
    return sums.ravel()[: len(q)]
