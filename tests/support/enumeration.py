"""The stealthy runs of a tiny loop, by enumeration, with no code from the package.

A loop is the `loop` object of a proof file, with Fractions for numbers. Every run found here is a
run of the loop, so a claim that one of them breaks is false. The converse does not hold.
"""

import math
from fractions import Fraction
from itertools import product
from typing import NamedTuple

BEAM = 4
"""The runs kept at each step of each phase, beside the extreme ones."""
BRANCHES = 5
"""The inputs tried from each run."""
FAR = 16
"""Stands in for the open end of a range."""


class Run(NamedTuple):
    """x_k and xhat_k, the alarms' memory, and what led there."""

    x: tuple
    xhat: tuple
    start: tuple
    energy: Fraction = Fraction(0)
    residuals: tuple = ()
    inputs: tuple = ()
    past: tuple = ()
    """The states before x."""

    def as_data(self):
        tables = ("sensor_attack", "actuator_attack", "process", "sensor")
        rows = {name: [step[i] for step in self.inputs] for i, name in enumerate(tables)}
        return {"x0": self.start[0], "xhat0": self.start[1]} | rows


def _total(terms):
    """Spares the additions of zero, which are most of them."""
    terms = [term for term in terms if term]
    return sum(terms[1:], terms[0]) if terms else 0


def dot(row, vector):
    return _total([b if a == 1 else a * b for a, b in zip(row, vector, strict=True) if a and b])


def times(matrix, vector):
    return tuple(dot(row, vector) for row in matrix)


def plus(*vectors):
    return tuple(map(_total, zip(*vectors, strict=True)))


def minus(vector):
    return tuple(-entry for entry in vector)


def clip(value, limits):
    low, high = limits
    return low if low is not None and value < low else value if high is None else min(value, high)


def within(values, ranges):
    return all(clip(value, limits) == value for value, limits in zip(values, ranges, strict=True))


def meets(limits, x):
    return within([dot(each["row"], x) for each in limits], [each["range"] for each in limits])


def evaluate(network, values):
    """Exact, but for a tanh or a sigmoid, which is off by about 1e-16."""
    for layer in network["layers"]:
        values = plus(times(layer["weight"], values), layer["bias"])
        if layer["activation"] == "clip":
            values = tuple(map(clip, values, layer["limits"]))
        elif layer["activation"] == "tanh":
            values = tuple(Fraction(math.tanh(t)) for t in values)
        else:
            values = tuple((1 + Fraction(math.tanh(t / 2))) / 2 for t in values)
    return values


def _square(weight, r):
    return dot(r, times(weight, r))


def _mean(beta, residuals):
    mean = (0,) * len(residuals[0])
    for r in residuals:
        mean = tuple((1 - beta) * old + beta * new for old, new in zip(mean, r))
    return mean


def _means(betas, residuals):
    return [entry for beta in betas for entry in _mean(beta, residuals)]


def _chi2(detector, residuals):
    return sum(_square(detector["S_inv"], r) for r in residuals[-detector["window"] :])


def _cusum(detector, residuals):
    total = 0
    for r in residuals:
        total = max(0, total + _square(detector["S_inv"], r) - detector["bias"])
    return total


def _mewma(detector, residuals):
    beta = Fraction(detector["beta"])
    return _square(detector["S_inv"], _mean(beta, residuals)) * (2 - beta) / beta


STATISTICS = {"chi2": _chi2, "cusum": _cusum, "mewma": _mewma}


def alarms(loop, residuals, y):
    """Whether the last step raises an alarm."""
    detector, envelope, policy = loop["detector"], loop["envelope"], loop["policy"]
    if not within(y, loop["output_limits"]):
        return True
    statistic = STATISTICS.get(detector["kind"])
    if statistic and statistic(detector, residuals) >= detector["threshold"]:
        return True
    if envelope:
        watched = times(envelope["rows"], [*residuals[-1], *_means(envelope["betas"], residuals)])
        if not within(watched, envelope["ranges"]):
            return True
    if policy:
        seen = [*residuals[-1], *y, *_means(policy["betas"], residuals)]
        threshold, *chosen = evaluate(policy["network"], seen)
        longest = policy["max_window"]
        window = clip(math.floor(chosen[0] + Fraction(1, 2)), (1, longest)) if chosen else longest
        return _chi2(policy | {"window": window}, residuals) >= threshold
    return False


def _ends(limits):
    low, high = limits
    return (-FAR if low is None else low, FAR if high is None else high)


def _point(rng, limits):
    """Mostly an end of the range, and sometimes a point inside."""
    low, high = _ends(limits)
    if low == high or rng.random() < 0.85:
        return rng.choice((low, high))
    return low + (high - low) * Fraction(rng.randint(1, 3), 4)


def _starts(loop, rng):
    n, errors = len(loop["states"]), loop["initial_error"]
    ranges = [*loop["initial"], *(errors or ())]
    points = [
        *product(*(sorted(set(_ends(each))) for each in ranges)),
        *(tuple(_point(rng, each) for each in ranges) for _ in range(8)),
    ]
    for limit, point in product(loop["initial_limits"], list(points)):
        # Slide the point along its first axis on to each face of the limit.
        for level in _ends(limit["range"]):
            move = Fraction(level - dot(limit["row"], point[:n])) / limit["row"][0]
            points.append((point[0] + move, *point[1:]))
    for point in dict.fromkeys(points):
        x = point[:n]
        if within(point, ranges) and meets(loop["initial_limits"], x):
            xhat = plus(x, minus(point[n:])) if errors else (0,) * n
            yield Run(x, xhat, (x, xhat))


def _noise(loop, run, rng):
    """The entries of a run's two noise tables, w and v, and the energy spent so far."""
    noise = loop["noise"]
    if noise["mode"] == "gaussian":
        width, kappa = len(noise["G"][0]), noise["kappa"]
        drawn = [0] * (width + len(noise["H"][0]))
        size = kappa * rng.choice((0, 1, 1, Fraction(3, 5), Fraction(4, 5))) * rng.choice((1, -1))
        size = size if run.energy + size**2 <= kappa**2 else 0
        drawn[rng.randrange(len(drawn))] = size
        a, b = drawn[:width], drawn[width:]
        return a, b, times(noise["G"], a), times(noise["H"], b), run.energy + size**2
    w, v = (
        [_point(rng, (-most, most)) for most in noise.get(key, [0] * len(loop[names]))]
        for key, names in (("process_bound", "states"), ("sensor_bound", "outputs"))
    )
    return w, v, w, v, 0


def _forged(loop, honest, authentic, rng):
    """Injections: ends of their ranges, or as near as they get to a chosen residual."""
    aims = rng.random() < 0.8 and (
        loop["detector"]["kind"] != "none" or loop["envelope"] or loop["policy"]
    )
    ay = []
    for i, limits in enumerate(loop["sensor_attack"]):
        if i in authentic:
            ay.append(0)
        elif aims:
            size = rng.choice((0, 1, 1, 2, 2, 3, 4, Fraction(1, 2))) * Fraction(1023, 1024)
            ay.append(clip(size * rng.choice((1, -1)) - honest[i], limits))
        else:
            ay.append(_point(rng, limits))
    return ay


def _step(loop, run, authentic, rng):
    """One more step with random inputs, and whether it raises an alarm."""
    A, B, C, D, K, L, M = (loop[name] for name in "ABCDKLM")
    a, b, w, v, energy = _noise(loop, run, rng)
    au = [_point(rng, limits) for limits in loop["actuator_attack"]]
    predicted, sensed = times(C, run.xhat), plus(times(C, run.x), v)

    def inputs(estimate):
        network = loop["controller"]
        command = evaluate(network, estimate) if network else minus(times(K, estimate))
        u = tuple(map(clip, command, loop["input_limits"]))
        return u, tuple(map(clip, plus(u, au), loop["input_limits"]))

    if M is None:
        u, ua = inputs(run.xhat)
        predicted, sensed = plus(predicted, times(D, u)), plus(sensed, times(D, ua))
    honest = plus(sensed, minus(predicted))
    ay = _forged(loop, honest, authentic, rng)
    y, r = plus(sensed, ay), plus(honest, ay)
    if M is not None:
        u, ua = inputs(plus(run.xhat, times(M, r)))
    x = plus(times(A, run.x), times(B, ua), w)
    xhat = plus(times(A, run.xhat), times(B, u), times(L, r))
    residuals = (*run.residuals, r)
    history = (*run.inputs, (ay, au, a, b)), (*run.past, run.x)
    after = Run(x, xhat, run.start, energy, residuals, *history)
    return after, alarms(loop, residuals, y)


def _thinned(runs, rng):
    runs = list({(run.x, run.xhat): run for run in runs}.values())
    if len(runs) <= BEAM:
        return runs
    places = [[float(entry) for entry in (*run.x, *run.xhat)] for run in runs]
    kept = {column.index(pick(column)) for column in zip(*places) for pick in (min, max)}
    kept.update(rng.sample(range(len(runs)), max(BEAM - len(kept), 1)))
    return [runs[i] for i in sorted(kept)]


class Runs:
    """`silent[k]` holds runs that reach x_k with no alarm, in any phase of authentication.
    `alarmed` holds some whose last step raises one."""

    def __init__(self, loop, steps, rng):
        self.silent = [[] for _ in range(steps + 1)]
        self.alarmed = []
        schedules = loop["authentication"]
        starts = list(_starts(loop, rng))
        self.silent[0] = starts
        for phase in phases(loop):
            runs = _thinned(starts, rng)
            for k in range(steps):
                authentic = authentic_sensors(schedules, phase, k)
                tries = BRANCHES * max(1, 3 // (len(runs) or 1))
                tried = [_step(loop, run, authentic, rng) for run in runs for _ in range(tries)]
                self.alarmed += [run for run, alarm in tried if alarm][:1]
                runs = _thinned([run for run, alarm in tried if not alarm], rng)
                self.silent[k + 1] += runs

    def most(self, row, steps):
        """The largest row . x at these steps, or None if no run gets there."""
        return max((dot(row, run.x) for k in steps for run in self.silent[k]), default=None)


def phases(loop):
    choices = (
        range(each["period"]) if each["phase"] is None else [each["phase"]]
        for each in loop["authentication"]
    )
    return list(product(*choices))


def authentic_sensors(schedules, phase, step):
    pairs = zip(schedules, phase, strict=True)
    return {each["sensor"] for each, at in pairs if (step + at) % each["period"] < each["steps"]}
