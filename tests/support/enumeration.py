"""The stealthy runs of a tiny loop, by enumeration, with no code from the package.

A loop is the `loop` object of a proof file, with Fractions for numbers. Every run found here is a
run of the loop, so a claim that one of them breaks is false. The converse does not hold.
"""

import math
import operator
from fractions import Fraction
from itertools import product
from typing import NamedTuple

from tiny_loops import own_plant

BEAM = 4
"""The runs kept at each step of each phase, beside the extreme ones."""
BRANCHES = 5
"""The inputs tried from each run."""
FAR = 16
"""Stands in for the open end of a range."""
POINTS = 9
"""The plants of a family that are tried: evenly along one parameter, or on a grid over two."""
OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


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
    xc: tuple = ()
    driving: tuple = ()
    """What drove the plant at the last step: its inputs and disturbances, with their noise."""
    parameters: tuple = ()

    def as_data(self):
        rows = {name: [step[name] for step in self.inputs] for name in self.inputs[0]}
        point = {"parameters": self.parameters} if self.parameters else {}
        return {"x0": self.start[0], "xhat0": self.start[1]} | rows | point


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


def _largest_tail(values, bias):
    """A CUSUM, as the largest sum over the last so many steps."""
    return max(sum(value - bias for value in values[k:]) for k in range(len(values) + 1))


STATISTICS = {
    "chi2": _chi2,
    "cusum": _cusum,
    "mewma": _mewma,
    "bound": lambda rule, signals: abs(signals[-1][0]),
    "cusum-abs": lambda rule, signals: _largest_tail([abs(z) for (z,) in signals], rule["bias"]),
    "cusum-signed": lambda rule, signals: max(
        _largest_tail([sign * z for (z,) in signals], rule["bias"]) for sign in (1, -1)
    ),
}


def _tested(test, residuals):
    """What a test of the bank has read at each step."""
    f, signals = (0,) * len(test["A"]), []
    for r in residuals:
        signals.append(plus(times(test["D"], r), *([times(test["C"], f)] if f else [])))
        f = plus(times(test["A"], f), times(test["B"], r))
    return signals


def alarms(loop, residuals, y):
    """Whether the last step raises an alarm."""
    detector, envelope, policy = loop["detector"], loop["envelope"], loop["policy"]
    if not within(y, loop["output_limits"]):
        return True
    statistic = STATISTICS.get(detector["kind"])
    if statistic and statistic(detector, residuals) >= detector["threshold"]:
        return True
    for test in loop.get("bank", ()):
        rule = test["rule"]
        if STATISTICS[rule["kind"]](rule, _tested(test, residuals)) >= rule["threshold"]:
            return True
    if envelope:
        watched = times(envelope["rows"], [*residuals[-1], *_means(envelope["betas"], residuals)])
        if not within(watched, envelope["ranges"]):
            return True
    if policy:
        seen = [*residuals[-1], *y, *_means(policy["betas"], residuals)]
        for test in [each for each in loop.get("bank", ()) if each["A"]][
            : policy.get("filters", 0)
        ]:
            seen += _tested(test, residuals)[-1]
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
            xc = (0,) * len(loop["compensator"]["A"]) if "compensator" in loop else ()
            yield Run(x, xhat, (x, xhat), xc=xc)


def _noise(loop, run, rng):
    """A row for each of the run's noise tables; w, v and perhaps n; and the energy spent so far."""
    noise, tables = loop["noise"], ("process", "sensor", "input_noise")
    if noise["mode"] == "gaussian":
        factors, kappa = [noise[name] for name in "GHJ" if name in noise], noise["kappa"]
        drawn = [0] * sum(len(each[0]) for each in factors)
        size = kappa * rng.choice((0, 1, 1, Fraction(3, 5), Fraction(4, 5))) * rng.choice((1, -1))
        size = size if run.energy + size**2 <= kappa**2 else 0
        drawn[rng.randrange(len(drawn))] = size
        rows = [[drawn.pop(0) for _ in each[0]] for each in factors]
        return dict(zip(tables, rows)), list(map(times, factors, rows)), run.energy + size**2
    bounds = [
        noise.get(key, [0] * len(loop[names]))
        for key, names in (("process_bound", "states"), ("sensor_bound", "outputs"))
    ]
    bounds += [noise["input_bound"]] if "input_bound" in noise else []
    rows = [[_point(rng, (-most, most)) for most in each] for each in bounds]
    return dict(zip(tables, rows)), rows, 0


def _scheduled(loop, run, name, values):
    """The values of an input, moved as little as its rates and durations need."""
    values = list(values)
    for each in loop.get("rates", ()):
        if each["input"] == name and run.inputs:
            i, most = each["channel"], each["most"]
            last = run.inputs[-1][name][i]
            values[i] = clip(values[i], (last - most, last + most))
    for each in loop.get("durations", ()):
        if each["input"] == name and len(run.inputs) >= each["steps"]:
            values[each["channel"]] = 0
    return values


def _forged(loop, honest, authentic, rng):
    """Injections: ends of their ranges, or as near as they get to a chosen residual."""
    aims = rng.random() < 0.8 and (
        loop["detector"]["kind"] != "none" or loop["envelope"] or loop["policy"] or "bank" in loop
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


def advance(loop, run, authentic, rng):
    """One more step with random inputs, and whether it raises an alarm."""
    A, B, C, D, K, L, M = (loop[name] for name in "ABCDKLM")
    drawn, (w, v, *n), energy = _noise(loop, run, rng)
    for name in filter(loop.get, ("actuator_attack", "disturbance", "setpoint")):
        drawn[name] = _scheduled(loop, run, name, [_point(rng, each) for each in loop[name]])
    au, d, own = drawn["actuator_attack"], drawn.get("disturbance", ()), loop.get("compensator")
    wanted = drawn.get("setpoint", [0] * len(C))
    predicted = times(C, run.xhat)
    sensed = plus(times(C, run.x), v, *([times(loop["F"], d)] if d else []))

    def inputs(estimate, error):
        network = loop["controller"]
        command = evaluate(network, estimate) if network else minus(times(K, estimate))
        if own:
            command = plus(command, times(own["C"], run.xc), times(own["D"], error))
        u = tuple(map(clip, command, loop["input_limits"]))
        return command, u, tuple(map(clip, plus(u, au), loop["input_limits"]))

    # Either the reading depends on the command, or the command may depend on the reading.
    if feedthrough := any(map(any, D)):
        command, u, ua = inputs(run.xhat, [0] * len(C))
        predicted, sensed = plus(predicted, times(D, u)), plus(sensed, times(D, ua))
    honest = plus(sensed, minus(predicted))
    ay = _scheduled(loop, run, "sensor_attack", _forged(loop, honest, authentic, rng))
    y, r = plus(sensed, ay), plus(honest, ay)
    error, xc = own and plus(wanted, minus(y)), ()
    if not feedthrough:
        command, u, ua = inputs(plus(run.xhat, times(M, r)) if M else run.xhat, error)
    if own:
        windup = plus(u, minus(command))
        xc = plus(times(own["A"], run.xc), times(own["B"], error), times(own["E"], windup))
    plant, driving = own_plant(loop), plus((*ua, *d), *n)
    pushes = times(plant["B"], driving[: len(u)]), times(plant["E"], driving[len(u) :])
    x = plus(times(plant["A"], run.x), *pushes, w)
    xhat = plus(times(A, run.xhat), times(B, u), times(L, r))
    residuals = (*run.residuals, r)
    history = (*run.inputs, drawn | {"sensor_attack": ay}), (*run.past, run.x)
    after = Run(x, xhat, run.start, energy, residuals, *history, xc, driving, run.parameters)
    return after, alarms(loop, residuals, y)


def value_of(expression, values):
    if not isinstance(expression, list):
        return Fraction(expression)
    if len(expression) == 1:
        return values[expression[0]]
    return OPERATORS[expression[0]](*(value_of(side, values) for side in expression[1:]))


def family_rows(family, point):
    """[A B E] of a discrete family whose paths are its inputs, in order and with no delay."""
    values = {each["name"]: value for each, value in zip(family["parameters"], point, strict=True)}
    rows = zip(family["A"], *(path["column"] for path in family["paths"]))
    return [[value_of(entry, values) for entry in (*own, *driven)] for own, *driven in rows]


def as_plant(rows, inputs):
    n = len(rows)
    parts = {"A": slice(n), "B": slice(n, n + inputs), "E": slice(n + inputs, None)}
    return {name: [row[part] for row in rows] for name, part in parts.items()}


def _plants(loop):
    """Points of the family's box, each with its loop."""
    if "family" not in loop:
        return [((), loop)]
    box = [each["range"] for each in loop["family"]["parameters"]]
    count = round(POINTS ** (1 / len(box)))
    axes = [
        [low + (high - low) * Fraction(i, count - 1) for i in range(count)] for low, high in box
    ]
    return [
        (point, loop | {"plant": as_plant(family_rows(loop["family"], point), len(loop["inputs"]))})
        for point in product(*axes)
    ]


def thinned(runs, rng):
    runs = list({(run.x, run.xhat, run.xc): run for run in runs}.values())
    if len(runs) <= BEAM:
        return runs
    places = [[float(entry) for entry in (*run.x, *run.xhat, *run.xc)] for run in runs]
    kept = {column.index(pick(column)) for column in zip(*places) for pick in (min, max)}
    kept.update(rng.sample(range(len(runs)), max(BEAM - len(kept), 1)))
    return [runs[i] for i in sorted(kept)]


class Runs:
    """`silent[k]` holds runs that reach x_k with no alarm, in any phase of authentication and
    for any plant. `alarmed` holds some whose last step raises one."""

    def __init__(self, loop, steps, rng):
        self.silent = [[] for _ in range(steps + 1)]
        self.alarmed = []
        schedules = loop["authentication"]
        starts = list(_starts(loop, rng))
        self.silent[0] = starts
        for (point, own), phase in product(_plants(loop), phases(loop)):
            runs = [run._replace(parameters=point) for run in thinned(starts, rng)]
            for k in range(steps):
                authentic = authentic_sensors(schedules, phase, k)
                tries = (2 if point else BRANCHES) * max(1, 3 // (len(runs) or 1))
                tried = [advance(own, run, authentic, rng) for run in runs for _ in range(tries)]
                self.alarmed += [run for run, alarm in tried if alarm][:1]
                runs = thinned([run for run, alarm in tried if not alarm], rng)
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
