"""The adaptive detector: a network picks the threshold and the window at every step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .detectors import Detector
from .detectors.filter import Filter
from .linalg import Array
from .network import Network

Flags = NDArray[np.bool_]
BETAS = (0.2, 0.03)
"""The running means that a detector sees by default: one of about 5 steps, one of about 30."""
MAX_WINDOW = 10


@dataclass(frozen=True, eq=False)
class DetectorPolicy:
    """A windowed chi-squared detector whose threshold and window a network picks at each step.

    It alarms when the sum of q = r' S^-1 r over the window reaches the threshold.

    Parameters
    ----------
    network : Network
        Takes r_k, y_k and then each running mean f_k = (1 - beta) f_k-1 + beta r_k, all in the
        model's units. Gives the threshold and the window, which is rounded to the nearest whole
        number (up at a half) from 1 to `max_window`. With one output, the window is `max_window`.
    betas : tuple of float
    max_window : int
    shield : tuple of Detector
        Fixed detectors that alarm beside the network. After the means, it takes the output of each
        `filter` among them that has a memory.
    filters : int
        How many such outputs it takes. A shield decides that; without one, they are those of the
        first such filters of the model that holds the policy.

    Examples
    --------
    >>> from stealthbound.models.adaptive import DetectorPolicy
    >>> from stealthbound.models.network import Layer, Network
    >>> fixed = DetectorPolicy(Network([Layer.of([[0, 0]], 9)]), betas=(), max_window=1)
    >>> fixed.network([0.3, 1.2])
    array([9.])
    """

    network: Network
    betas: tuple[float, ...] = BETAS
    max_window: int = MAX_WINDOW
    shield: tuple[Detector, ...] = ()
    filters: int = 0

    def __post_init__(self) -> None:
        if self.shield:
            object.__setattr__(self, "filters", len(seen_filters(self.shield)))


def seen_filters(shield: tuple[Detector, ...]) -> list[Filter]:
    """Those of a shield whose outputs a policy takes. A single tap adds nothing to r."""
    return [each for each in shield if isinstance(each, Filter) and (each.A or each.taps[1:])]


class Judgement(NamedTuple):
    """A detector's decision on one step: it alarms unless statistic < threshold.

    Attributes
    ----------
    alarm, statistic, threshold, window : ndarray
        One entry for each run.

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models.adaptive import Memory
    >>> memory, r = Memory(np.eye(1), (0.5,), 3, runs=1), np.array([[2.0]])
    >>> memory.observe(r, y=r)
    array([[2., 2., 1.]])
    >>> memory.judge(np.array([[3.0, 1.0]])).alarm
    array([ True])
    """

    alarm: Flags
    statistic: Array
    threshold: Array
    window: Array


def window_of(choice: Array, longest: int) -> Array:
    """The window that each of a policy's outputs [run][output] stands for. NaN is 1."""
    if choice.shape[1] == 1:
        return np.full(len(choice), float(longest))
    return np.fmin(np.fmax(np.floor(choice[:, 1] + 0.5), 1), longest)


class Memory:
    """The state of an adaptive detector, for a batch of runs: running means and sums of q.

    Parameters
    ----------
    S_inv : ndarray
        The inverse of the residual's covariance, so that q = r' S^-1 r.
    betas : tuple of float
        The rate of each running mean f_k = (1 - beta) f_k-1 + beta r_k.
    max_window, runs : int

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models.adaptive import Memory
    >>> memory, r = Memory(np.eye(1), (0.5,), 3, runs=1), np.array([[2.0]])
    >>> memory.observe(r, y=r)
    array([[2., 2., 1.]])
    """

    def __init__(self, S_inv: Array, betas: tuple[float, ...], max_window: int, runs: int) -> None:
        self._S_inv, self._betas = S_inv, np.array(betas).reshape(-1, 1)
        self.means = np.zeros((runs, len(betas), len(S_inv)))
        self.sums = np.zeros((runs, max_window))
        """[run][window - 1]: the sum of q over that window."""

    def add(self, r: Array) -> None:
        """Take a step's residuals into the sums."""
        q = ((r @ self._S_inv) * r).sum(axis=1, keepdims=True)
        self.sums = np.concatenate([q, self.sums[:, :-1] + q], axis=1)

    def observe(self, r: Array, y: Array) -> Array:
        """Take a step's residuals and readings, and give the network's input."""
        self.add(r)
        self.means = (1 - self._betas) * self.means + self._betas * r[:, None]
        return np.concatenate([r, y, self.means.reshape(len(r), -1)], axis=1)

    def judge(self, choice: Array) -> Judgement:
        """The verdict on the last step, from the network's output. NaN is an alarm."""
        window = window_of(choice, self.sums.shape[1])
        statistic = self.sums[np.arange(len(choice)), window.astype(int) - 1]
        return Judgement(~(statistic < choice[:, 0]), statistic, choice[:, 0], window)

    def reset(self, runs: Flags) -> None:
        self.means[runs], self.sums[runs] = 0, 0
