"""Where to start the search for one loop's plant: the dead time gives it many local minima."""

from collections.abc import Iterator

import numpy as np
from scipy.signal import correlate, lfilter

from ..linalg import Array
from .prediction_error import Data, Estimate, reflections
from .process import Process

_PULLS = (0.999, 0.95, 0.7, 0.0)
"""C's roots as shares of the plant's poles: from sensor noise alone to input noise alone."""


def first_guesses(data: Data, order: int, at_rest: bool, count: int) -> list[Estimate]:
    """The best of a grid of poles and noise models, each at its best delay, with unlike delays."""
    found: list[Estimate] = []
    for den in _denominators(order, len(data.y)):
        A, B = Process(1.0, den, 0.0).polynomials()
        for pull in _PULLS:
            C = A * pull ** np.arange(len(A))
            b, delay = _best_delay(data, A, B, C, at_rest)
            process = Process(b, den, delay + 0.3)
            found.append(Estimate(data, data.weights, process, reflections(C), 0, at_rest))
    chosen: list[Estimate] = []
    for each in sorted(found, key=lambda guess: guess.deviance):
        delays = (other.process.delay for other in chosen)
        if all(abs(each.process.delay - other) > 0.5 + other / 5 for other in delays):
            chosen.append(each)
    return chosen[:count]


def with_second_lag(first: Estimate) -> Iterator[Estimate]:
    """Second-order plants like this first-order one, with some of its dead time as a lag."""
    b, (a,), delay = first.process
    for lag in (max(delay / 3, 0.3), max(delay, 1.0)):
        process = Process(b / lag, (a + 1 / lag, a / lag), max(delay - lag, 0) + 0.05)
        C = np.convolve([1, np.tanh(first.noise[0])], [1, -np.exp(-1 / lag)]).astype(float)
        yield Estimate(first.data, first.weights, process, reflections(C), 0, first.at_rest)


def _denominators(order: int, rows: int) -> Iterator[tuple[float, ...]]:
    for rate in np.geomspace(1 / rows, 1, 10 if order == 1 else 16).tolist():
        if order == 1:
            yield (rate,)
        else:
            yield from ((2 * damping * rate, rate**2) for damping in (0.25, 1.0))


def _best_delay(data: Data, A: Array, B: Array, C: Array, at_rest: bool) -> tuple[float, int]:
    """The gain and the whole delay that explain most, for all delays at once by correlation."""
    cross, power = np.zeros(data.longest_delay), 1e-300
    for part in data.parts:
        y, u = data.y[part], data.u[part]
        target, source = np.asarray(lfilter(A, C, y - y[0])), np.asarray(lfilter(B, C, u - u[0]))
        if not at_rest:
            target, source = target - target.mean(), source - source.mean()
        lagged = np.asarray(correlate(target, source, method="fft"))[len(y) - 1 :][: len(cross)]
        cross[: len(lagged)] += lagged
        power = power + np.pad(np.cumsum(source**2)[::-1], (0, len(cross)))[: len(cross)]
    delay = int((cross**2 / power).argmax())
    return float((cross / power)[delay]), delay
