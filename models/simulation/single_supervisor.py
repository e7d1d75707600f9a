"""The rules of `Supervisor` for one run, with plain flags and a precomputed roll forward."""

from collections import deque

import numpy as np

from ..linalg import Array
from ..model import Model
from .interpreter import Box, matrix
from .supervisor import HAND_BACK, TAKE_BACK, Supervisor, home_of, honest_filter

Limits = list[tuple[int, float, float]]
"""The index and both ends, for each entry that has a finite end."""


def limits_of(low: Array, high: Array) -> Limits:
    pairs = enumerate(zip(low.tolist(), high.tolist()))
    return [(i, *ends) for i, ends in pairs if np.isfinite(ends).any()]


def outside(limits: Limits, point: list[float]) -> bool:
    """NaN is outside any limit."""
    for i, low, high in limits:  # noqa: SIM110 (a generator takes three times as long)
        if not low <= point[i] <= high:
            return True
    return False


class SingleSupervisor:
    """A step's signals are one vector: the estimate before it, the input sent and the reading."""

    def __init__(self, model: Model) -> None:
        batch = Supervisor(model, 1)
        self.inputs, self._age, self._length = (
            batch.inputs,
            batch.settings.age,
            batch.settings.length,
        )
        region, home = Box(model.preferred or ()), home_of(model)
        self._region = limits_of(region.low, region.high)
        self._hand_back, self._take_back = (
            limits_of(home + share * (region.low - home), home + share * (region.high - home))
            for share in (HAND_BACK, TAKE_BACK)
        )
        (n, p), m = model.B.shape, len(model.C)
        self._n, self._gains = n, list(honest_filter(model)[0])
        given = ["xhat", "u", "y", "correction"]
        self._predict = matrix(model.diagram, given, ["xhat_next", "r"])[:, :-n].copy()
        """From the signals to the next estimate before its correction, and the residual."""
        self._signals = np.zeros(n + p + m)
        places = np.arange(self._age * (n + p + m)).reshape(self._age, -1)
        self._used = np.concatenate([places[0, :n], places[:, n:].ravel()])
        self._whole_roll = self._roll_matrix()
        self.reset()

    def reset(self) -> None:
        self._past: deque[bytes] = deque(maxlen=self._age)
        self._rolled = self._quiet = 0
        self.suspicious = self.recovering = False
        self.estimate: Array = np.zeros(self._n)
        """Meaningful while `suspicious`."""

    def step(self, signals: Array, alarm: bool) -> None:
        """Note a step, and take the verdict on it."""
        self._past.append(signals.tobytes())
        if self.suspicious:
            self._advance(signals)
            point = self.estimate.tolist()
        elif alarm:
            self._roll()
            if not outside(self._region, point := self.estimate.tolist()):
                return
            self.recovering = True
        else:
            return
        self._quiet = 0 if alarm else self._quiet + 1
        self.recovering = (self.recovering or outside(self._take_back, point)) and outside(
            self._hand_back, point
        )
        self.suspicious = self.recovering or self._quiet < self._length

    def _advance(self, signals: Array) -> None:
        n, own = self._n, self._signals
        own[...] = signals
        own[:n] = self.estimate
        both = self._predict.dot(own)
        self.estimate = both[:n] + self._gain(self._rolled).dot(both[n:])
        self._rolled += 1

    def _gain(self, since: int) -> Array:
        return self._gains[since if since < len(self._gains) else -1]

    def _roll(self) -> None:
        past = np.frombuffer(b"".join(self._past))
        if len(self._past) == self._age and self._whole_roll is not None:
            self.estimate, self._rolled = self._whole_roll.dot(past[self._used]), self._age
            return
        self.estimate, self._rolled = past[: self._n], 0
        for signals in past.reshape(len(self._past), -1):
            self._advance(signals)

    def _roll_matrix(self) -> Array | None:
        """From the oldest estimate, and each input and reading since, to the trusted estimate.

        None if it overflows, as a fast unstable mode's can over a long `age`.
        """
        n, blocks = self._n, []
        later = np.eye(n)
        with np.errstate(over="ignore", invalid="ignore"):
            for since in reversed(range(self._age)):
                step = later @ (self._predict[:n] + self._gain(since) @ self._predict[n:])
                later = step[:, :n]
                blocks.append(step[:, n:].copy())
        whole = np.hstack([later, *reversed(blocks)])
        return whole if np.isfinite(whole).all() else None
