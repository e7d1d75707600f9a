"""A second checker for linear `safe` and `attack` proofs: python second_checker.py PROOF

It exits with 0 (valid), 1 (rejected), 2 (malformed) or 3 (beyond this checker). Arithmetic is
exact, or rounded against the claim. docs/second-checker.md derives each rule."""

import json
import math
import re
import sys
from collections.abc import Iterator
from fractions import Fraction
from itertools import chain, islice, pairwise, product
from pathlib import Path
from types import SimpleNamespace as Record
from typing import Any

VALID, REJECTED, MALFORMED, BEYOND = range(4)
WORK = Record(done=0, most=1e8)  # in rough microseconds
FREE, NOTHING = (-math.inf, math.inf), (0, 0)
SHOWN = """detector bank noise sensor_attack actuator_attack disturbance setpoint rates durations
    authentication input_limits output_limits initial initial_error"""
LOOP = """name dt states inputs outputs A B C D K L M detector noise sensor_attack actuator_attack
    authentication input_limits output_limits initial initial_error safe initial_limits controller
    policy envelope operating_point units sources | declared disturbances disturbance E F setpoint
    rates durations compensator bank plant family"""
RUN = "x0 xhat0 sensor_attack actuator_attack process sensor | input_noise disturbance setpoint"
RULES = {"chi2": "S_inv window", "cusum": "S_inv bias", "mewma": "S_inv beta"}
RULES |= {"bound": "", "cusum-abs": "bias", "cusum-signed": "bias"}
MODES = {"none": "", "gaussian": "G H kappa | J"}
MODES |= {"bounded": "process_bound sensor_bound | input_bound"}
NOISES = ("process", "sensor", "input_noise")


def need(condition: Any, otherwise: str, code: int = MALFORMED) -> None:
    if not condition:
        raise AssertionError(code, otherwise)


def spend(work: float) -> None:
    WORK.done += work
    need(WORK.done <= WORK.most, "it would take too long", BEYOND)


def unique(pairs: list) -> dict:
    need(len(dict(pairs)) == len(pairs), "a key is repeated")
    return dict(pairs)


def record(value: Any, names: str) -> Record:
    """An object with these fields and no others. Those after a bar may be left out."""
    required, _, optional = (part.split() for part in names.partition("|"))
    found = {name: value[name] for name in required} | {name: value.get(name) for name in optional}
    need(value.keys() <= found.keys(), f"it has {value.keys() - found.keys()!a}", BEYOND)
    return Record(**found)


def items(value: Any, count: int | None = None) -> list:
    need(type(value) is list and count in (None, len(value)), "a list is missing or the wrong size")
    return value


def whole(value: Any, least: int = 0, most: int = 10**6) -> int:
    need(type(value) is int and least <= value <= most, f"expected an integer, {least} to {most}")
    return value


def number(value: Any) -> Fraction:
    need(type(value) in (int, float) or re.fullmatch("-?[0-9]+(/[0-9]+)?", value), "not a number")
    return Fraction(str(value))  # a double's shortest decimal; NaN and infinity raise ValueError


def matrix(value: Any, rows: int | None, columns: int) -> list:
    return [[number(each) for each in items(row, columns)] for row in items(value, rows)]


def ranges(value: Any, count: int) -> list:
    pairs = [zip(items(pair, 2), FREE) for pair in items(value, count)]
    box = [tuple(end if x is None else number(x) for x, end in pair) for pair in pairs]
    need(all(low <= high for low, high in box), "a range is empty")
    return box


def dot(a: list, b: list) -> Any:
    total = sum(terms := [x * y for x, y in zip(a, b, strict=True) if x and y])
    above, below = total.numerator.bit_length(), total.denominator.bit_length()
    spend(1 + len(a) / 8 + len(terms) * (3 + above * (300 + below + above / 20) / 5e5))
    return total


def apply(rows: list, vector: list) -> list:
    return [dot(row, vector) for row in rows]


def add(*vectors: list, less: list | None = None) -> list:
    return [sum(x) - less[i] if less else sum(x) for i, x in enumerate(zip(*vectors, strict=True))]


def identity(size: int) -> list:
    return [[int(i == j) for j in range(size)] for i in range(size)]


def zeros(rows: int, columns: int) -> list:
    return [[0] * columns] * rows


def clip(vector: list, box: list) -> list:
    return [min(max(x, low), high) for x, (low, high) in zip(vector, box, strict=True)]


def most(sign: int, row: list, box: list) -> Any:
    """The largest sign * row . x over the box, or None if there is none."""
    ends = [box[i][sign * c > 0] if c else 0 for i, c in enumerate(row)]
    return None if float in map(type, ends) else sign * dot(row, ends)


def root(value: Any) -> int:
    return math.isqrt(math.ceil(value) - 1) + 1 if value else 0  # rounded up


def normal_tail(kappa: Fraction) -> Fraction:
    """At least Q(k), which is exp(-k^2 / 2) / sqrt(2 pi) / (k + 1 / (k + 2 / (k + ...)))."""
    continued, exponential = (k := Fraction(int(min(kappa, 50) * 10**20), 10**20)), 10**40
    for i in range(200 if k else 0, 0, -1):  # an even depth gives too little
        continued = k + i / continued
    for i in range(2000, 0, -1):  # and so does a part of the series, rounded down
        exponential = 10**40 + exponential * k.numerator**2 // (2 * i * k.denominator**2)
    return Fraction(1) / max(Fraction("2.5066282746310005") * continued * exponential / 10**40, 2)


def inverse(S_inv: list) -> list:
    """By Gauss-Jordan elimination, whose pivots are positive just when the matrix is definite."""
    need(S_inv == [list(column) for column in zip(*S_inv)], "S_inv is not symmetric")
    rows = [row + unit for row, unit in zip(S_inv, identity(len(S_inv)))]
    for i in range(len(rows)):
        need(rows[i][i] > 0, "S_inv is not positive definite")
        pivot = [each / rows[i][i] for each in rows[i]]
        rows = [pivot if x is rows[i] else apply(list(zip(x, pivot)), [1, -x[i]]) for x in rows]
    return [row[len(rows) :] for row in rows]


def read_test(value: Any, m: int) -> Record:
    """A rule on C f + D r, where the filter's state goes to A f + B r."""
    t = record(value, "rule A B C D")
    t.kind, order, size = t.rule["kind"], len(items(t.A)), whole(len(items(t.D)), 1, m)
    need(t.kind in RULES, "its detector is unknown", BEYOND)
    record(t.rule, f"kind threshold {RULES[t.kind]}")
    t.A, t.B, t.D = matrix(t.A, order, order), matrix(t.B, order, m), matrix(t.D, size, m)
    t.C = matrix(t.C, size, order) if order else zeros(size, 0)
    t.threshold, t.bias, t.beta = (number(t.rule.get(x, 1)) for x in ("threshold", "bias", "beta"))
    need(t.threshold > 0 and t.bias >= 0 and 0 < t.beta <= 1, "a detector setting is out of range")
    t.window = whole(t.rule.get("window", 1), 1)
    t.S_inv = matrix(t.rule.get("S_inv", [[1]]), size, size)  # so a scalar rule has one signal
    t.S = inverse(t.S_inv)
    return t


def read_noise(o: Record) -> dict:
    """The noises are G w, H v and J n. Set those matrices, and give the ranges of w, v and n."""
    need((mode := o.noise["mode"]) in MODES, "its noise is unknown", BEYOND)
    noise, sizes = record(o.noise, f"mode {MODES[mode]}"), (o.n, o.m, o.p + o.d)
    if mode == "gaussian":
        given = zip((noise.G, noise.H, noise.J or zeros(o.p + o.d, 0)), sizes)
        o.G, o.H, o.J = factors = [matrix(each, size, len(each[0])) for each, size in given]
        o.kappa = number(noise.kappa)
        need(o.kappa > 0, "kappa is not positive")
        return {name: [FREE] * len(factor[0]) for name, factor in zip(NOISES, factors)}
    o.kappa, (o.G, o.H, o.J), box = 0, map(identity, sizes), {}
    for name, key, size in zip(NOISES, ("process_bound", "sensor_bound", "input_bound"), sizes):
        (bounds,) = matrix([o.noise.get(key, [0] * size)], 1, size)
        need(min(bounds) >= 0, "a noise size is negative")
        box[name] = [(-each, each) for each in bounds]
    return box


def read_schedules(o: Record) -> None:
    """What changes with the step: authentication, rates, and `ends`, where attacks stop."""
    o.signed = [record(each, "sensor steps period phase") for each in items(o.authentication)]
    for each in o.signed:
        low, high = o.box["sensor_attack"][whole(each.sensor, 0, o.m - 1)]
        period = whole(each.period, 1)
        need(low <= 0 <= high and whole(each.steps) <= period, "an impossible authentication")
        each.phases = range(period) if each.phase is None else [whole(each.phase) % period]

    def by_channel(value: Any, key: str, read: Any) -> dict:
        given = [record(each, f"input channel {key}") for each in items(value or [])]
        need(not any(each.input in NOISES for each in given), "noise has no schedule")
        channels = [(x.input, whole(x.channel, 0, len(o.box[x.input]) - 1)) for x in given]
        return unique([(channel, read(getattr(x, key))) for channel, x in zip(channels, given)])

    o.rates, o.ends = by_channel(o.rates, "most", number), by_channel(o.durations, "steps", whole)
    need(min(o.rates.values(), default=0) >= 0, "a rate is negative")


def read_loop(o: Record) -> Record:
    """Replace the file's fields by exact numbers. `box` has the ranges of each input."""
    need(o.controller is o.policy is o.envelope is None, "it has a network or envelope", BEYOND)
    need(o.family is None, "it has a family of plants, with ranges of parameters", BEYOND)
    need(o.initial_limits == [], "its start is no box", BEYOND)
    n, p, m = o.n, o.p, o.m = [whole(len(items(x)), 1) for x in (o.states, o.inputs, o.outputs)]
    d = o.d = len(items(o.disturbance or []))
    blocks = len(str([o.noise, o.bank, o.compensator, o.rates])) / (20 * n + 20 * m)
    spend((n + p + m + d + len(o.authentication) + blocks) ** 3)
    o.E, o.F = o.E or zeros(n, 0), matrix(o.F or zeros(m, 0), m, d)
    true = o if o.plant is None else record(o.plant, "A B E")
    parts = matrix(true.A, n, n), matrix(true.B, n, p), matrix(true.E, n, d)
    o.plant = [a + b + e for a, b, e in zip(*parts)]
    o.A, o.B, o.C = matrix(o.A, n, n), matrix(o.B, n, p), matrix(o.C, m, n)
    o.D, o.K, o.L = matrix(o.D, m, p), matrix(o.K, p, n), matrix(o.L, n, m)
    nothing = {"A": [], "B": [], "C": zeros(p, 0), "D": zeros(p, m), "E": []}
    c = o.compensator = record(nothing if o.compensator is None else o.compensator, "A B C D E")
    order = len(items(c.A))
    c.A, c.B, c.E = matrix(c.A, order, order), matrix(c.B, order, m), matrix(c.E, order, p)
    c.C, c.D = matrix(c.C, p, order), matrix(c.D, p, m)
    at_once = o.M is not None or any(map(any, c.D))
    need(not (at_once and any(map(any, o.D))), "a command that uses the reading needs D = 0")
    o.M = zeros(n, m) if o.M is None else matrix(o.M, n, m)
    first = {"rule": o.detector, "A": [], "B": [], "C": [], "D": identity(m)}
    tests = [first] * (o.detector != {"kind": "none"}) + items(o.bank or [])
    o.tests = [read_test(each, m) for each in tests]
    o.box = read_noise(o) | {
        "actuator_attack": ranges(o.actuator_attack, p),
        "sensor_attack": ranges(o.sensor_attack, m),
        "disturbance": ranges(o.disturbance or [], d),
        "setpoint": ranges(o.setpoint or zeros(m, 2), m),
    }
    o.u, o.y, o.x0 = ranges(o.input_limits, p), ranges(o.output_limits, m), ranges(o.initial, n)
    o.e0 = [] if o.initial_error is None else ranges(o.initial_error, n)
    o.rows = matrix([record(each, "name row range").row for each in items(o.safe)], None, n)
    o.safe = ranges([each["range"] for each in o.safe], len(o.rows))
    need(all(map(any, o.rows)) and set(o.safe) - {FREE}, "a safety row is zero, or none is limited")
    read_schedules(o)
    return o


def step(o: Record, limits: list, state: list, given: dict) -> tuple[list, Record]:
    """The loop's equations: the next state, and this step's signals. A state is x, xhat, the
    compensator's, and each filter's. The command uses the reading only where D = 0."""
    (x, xhat, xc, *filters), c, d = state, o.compensator, Record(**given)
    sensed = add(apply(o.C, x), apply(o.F, d.disturbance), apply(o.H, d.sensor), d.sensor_attack)
    estimate = add(xhat, apply(o.M, add(sensed, less=apply(o.C, xhat))))
    direct = apply(c.D, add(d.setpoint, less=sensed))
    command = add(apply(c.C, xc), direct, less=apply(o.K, estimate))
    u = clip(command, limits)
    applied = clip(add(u, d.actuator_attack), limits)
    y = add(sensed, apply(o.D, applied))
    r = add(y, less=add(apply(o.C, xhat), apply(o.D, u)))
    driving = add(applied + d.disturbance, apply(o.J, d.input_noise))
    error, windup = add(d.setpoint, less=y), add(u, less=command)
    after = [
        add(apply(o.plant, x + driving), apply(o.G, d.process)),
        add(apply(o.A, xhat), apply(o.B, u), apply(o.L, r)),
        add(apply(c.A, xc), apply(c.B, error), apply(c.E, windup)),
        *(add(apply(t.A, f), apply(t.B, r)) for t, f in zip(o.tests, filters)),
    ]
    tested = [add(apply(t.C, f), apply(t.D, r)) for t, f in zip(o.tests, filters)]
    return after, Record(u=u, applied=applied, y=y, r=r, tested=tested)


def silent(t: Record, signals: tuple) -> bool:
    """Whether the test lets these values of its signals pass, one after another."""
    qs, mean, up, down = [], [0] * len(t.D), 0, 0
    for k, z in enumerate(signals):
        if t.kind == "bound":
            up = abs(z[0])
        elif t.kind == "cusum-abs":
            up = max(0, up + abs(z[0]) - t.bias)
        elif t.kind == "cusum-signed":
            up, down = max(0, up + z[0] - t.bias), max(0, down - z[0] - t.bias)
        else:  # beta is 1 but for a mewma, and the window is 1 but for chi2
            mean = apply(list(zip(mean, z)), [1 - t.beta, t.beta])
            qs.append(dot(mean, apply(t.S_inv, mean)) * (2 - t.beta) / t.beta)
            dropped = t.bias if t.kind == "cusum" else qs[k - t.window] if k >= t.window else 0
            up = max(0, up + qs[k] - dropped)
        if max(up, down) >= t.threshold:
            return False
    return True


def allowed_inputs(o: Record, run: Record, steps: int) -> dict:
    """The run's table for each input, once it is shown to be allowed. One left out is zeros."""
    tables = {}
    for name, box in o.box.items():
        rows = getattr(run, name)
        tables[name] = matrix(zeros(steps, len(box)) if rows is None else rows, steps, len(box))
        for i, column in enumerate(map(list, zip(*tables[name]))):
            end, rate = o.ends.get((name, i), steps), o.rates.get((name, i), math.inf)
            acting, ended = column[:end], column[end:]
            fits = acting == clip(acting, [box[i]] * len(acting)) and not any(ended)
            need(fits, f"{name} is out of range", REJECTED)
            slow = all(abs(b - a) <= rate for a, b in pairwise(acting))
            need(slow, f"{name} changes too fast", REJECTED)
    energy = sum(dot(row, row) for name in NOISES for row in tables[name])
    need(not o.kappa or energy <= o.kappa**2, "too much noise", REJECTED)
    for each in o.signed:
        forged = [k for k in range(steps) if tables["sensor_attack"][k][each.sensor]]
        fits = (all((k + at) % each.period >= each.steps for k in forged) for at in each.phases)
        need(any(fits), "an authentic reading is forged", REJECTED)
    return tables


def replay(o: Record, run: Record, horizon: int) -> int:
    """Show that the run is a stealthy attack, and give its length."""
    x, xhat = matrix([run.x0, run.xhat0], 2, o.n)
    need((steps := len(run.process)) <= horizon, "the run outlasts the horizon", REJECTED)
    tables, start = allowed_inputs(o, run, steps), x + (add(x, less=xhat) if o.e0 else xhat)
    need(start == clip(start, o.x0 + (o.e0 or [NOTHING] * o.n)), "a forbidden start", REJECTED)
    state, tested = [x, xhat, *([0] * len(each.A) for each in (o.compensator, *o.tests))], []
    for k in range(steps):
        state, now = step(o, o.u, state, {name: rows[k] for name, rows in tables.items()})
        need(now.y == clip(now.y, o.y), f"a reading alarms at step {k}", REJECTED)
        tested.append(now.tested)
    need(all(map(silent, o.tests, zip(*tested))), "a detector alarms", REJECTED)
    end = apply(o.rows, state[0])
    need(end != clip(end, o.safe), "the run ends safely", REJECTED)
    return steps


def linear_step(o: Record, values: Iterator) -> tuple[list, list]:
    """The next s, and every signal, from the entries of s and d. The loop has no clips here.
    s is xhat, x - xhat, the other states, the last inputs with a rate, and the last commands."""
    sizes = [o.n, o.n, *(len(each.A) for each in (o.compensator, *o.tests))]
    sizes += [len(o.rates), len(o.limited)]
    xhat, e, *others, last, _ = (list(islice(values, size)) for size in sizes)
    given = {name: list(islice(values, len(box))) for name, box in o.box.items()}
    state, chosen = [add(xhat, e), xhat, *others], given["sensor_attack"]
    # On a sensor that the attacker holds, d has the residual, and the injection follows from it.
    honest = step(o, [FREE] * o.p, state, given | {"sensor_attack": [0] * o.m})[1].r
    held = zip(chosen, honest, o.box["sensor_attack"])
    given["sensor_attack"] = [0 if each == NOTHING else a - b for a, b, each in held]
    (x, xhat, *others), now = step(o, [FREE] * o.p, state, given)
    rated, timed = ([given[name][i] for name, i in channels] for channels in (o.rates, o.ends))
    after = [*xhat, *add(x, less=xhat), *chain(*others), *rated, *(now.u[j] for j in o.limited)]
    watched = given["sensor_attack"] + now.y + now.applied + timed + add(rated, less=last)
    return after, [*chain(*now.tested), *watched]


def linearise(o: Record) -> None:
    """Write the loop as s+ = F s + G d and t = H s + J d. Set the `columns` of [F G; H J], the
    `ranges` of d, and the role, channel and range of each of the `signals` t."""
    box = {name: list(each) for name, each in o.box.items()}
    for name, i in o.ends:  # an attack that has ended is 0
        box[name][i] = (min(box[name][i][0], 0), max(box[name][i][1], 0))
    pushed = [FREE if held == NOTHING else each for held, each in zip(box["actuator_attack"], o.u)]
    for j in o.limited:  # au is what the second clip lets through: between 0 and the injection
        low, high = o.box["actuator_attack"][j]
        shrinks = low <= 0 <= high and ("actuator_attack", j) not in o.rates
        need(shrinks, "an injection that cannot drop to 0 meets a clip", BEYOND)
        width = math.inf if float in map(type, o.u[j]) else o.u[j][1] - o.u[j][0]
        box["actuator_attack"][j] = (max(low, -width), min(high, width))
    watched = {"injection": box["sensor_attack"], "reading": o.y, "applied": pushed}
    signals = [("tested", None, FREE) for t in o.tests for _ in t.D]
    signals += [(role, i, each) for role in watched for i, each in enumerate(watched[role])]
    signals += [("duration", (name, i), o.box[name][i]) for name, i in o.ends]
    signals += [("rate", channel, (-rate, rate)) for channel, rate in o.rates.items()]
    box["sensor_attack"] = [NOTHING if each == NOTHING else FREE for each in box["sensor_attack"]]
    o.ranges = list(chain(*box.values()))
    live = [True] * o.size + [each != NOTHING for each in o.ranges]
    columns = [linear_step(o, (x * on for x in row)) for row, on in zip(identity(len(live)), live)]
    kept, signed = [], [("injection", each.sensor) for each in o.signed]
    for i, (role, channel, (low, high)) in enumerate(signals):
        limited = (low, high) != FREE or role == "duration" or (role, channel) in signed
        matters = any(t[i] for _, t in columns) or not low <= 0 <= high
        kept += [i] * (role == "tested" or (limited and matters))
    o.signals = [signals[i] for i in kept]
    o.columns = [after + [t[i] for i in kept] for after, t in columns]


def signal_ranges(o: Record, k: int, phase: list, unclipped: bool) -> list:
    """The signals' ranges at step k. Assume nothing that follows from a command that is yet to be
    shown `unclipped`. A tested signal has no range, as `detector_cost` pays for it."""
    box = []
    authentic = [x.sensor for x, at in zip(o.signed, phase) if (k + at) % x.period < x.steps]
    for role, channel, own in o.signals:
        ended = k >= o.ends.get(channel, math.inf)
        if (role == "injection" and channel in authentic) or (role == "duration" and ended):
            box.append(NOTHING)
        elif (role in ("reading", "applied") and unclipped) or (role == "rate" and ended):
            box.append(FREE)
        elif role != "tested":
            box.append(own)
    return box


def detector_cost(t: Record, z: list, weights: list, k: int, later: list, scale: int) -> tuple:
    """Step k's share of a bound on the sum of z . (the test's signals), and what step k - 1 needs
    to know of this one, as its `later`. All but the weights are held times `scale`."""
    weight, later = weights[k] * scale, later or [0] * (len(z) + 1)
    if t.kind == "bound":
        return abs(z[0]) * t.threshold, []
    if t.kind in ("cusum-abs", "cusum-signed"):  # each sum c has increment <= c_k - c_k-1 + bias
        sides = [abs(z[0])] if t.kind == "cusum-abs" else [max(z[0], 0), max(-z[0], 0)]
        prices = [side + weight for side in sides]
        rises = sum(max(0, now - then) for now, then in zip(prices, later))
        return t.bias * sum(prices) + t.threshold * rises, prices
    # The rest cost `paid`, plus the most of f . r - price q over q <= cap.
    if t.kind == "chi2":  # each window's sum of q is at most the threshold
        gone = weights[k + t.window] * scale if k + t.window < len(weights) else 0
        f, price, cap, paid = z, later[0] + weight - gone, t.threshold, t.threshold * weight
    elif t.kind == "cusum":  # q_k <= c_k - c_k-1 + bias, and 0 <= c_k <= threshold
        f, price, cap = z, weight, t.threshold + t.bias
        paid = t.bias * price + t.threshold * max(0, price - later[0])
    else:  # r_k = (mean_k - (1 - beta) mean_k-1) / beta, with each mean in an ellipsoid
        f = apply(list(zip(z, later)), [1 / t.beta, 1 - 1 / t.beta])
        price, cap, paid = 0, t.threshold * t.beta / (2 - t.beta), 0
    square = dot(f, apply(t.S, f))  # f . r <= sqrt(square q)
    within = price and square <= 4 * price**2 * cap
    peak = -(-square // (4 * price)) if within else root(square * cap) - price * cap
    return paid + peak, z if t.kind == "mewma" else [price]


def multipliers(o: Record, gain: list, p: list, given: list, scale: int) -> list:
    """One step's z: by a rule over p and the given numbers, or else the next of those numbers."""
    rules = {whole(i, 0, len(o.signals) - 1): items(form) for i, form in gain}
    free = [c * scale for c in matrix([given], 1, len(o.signals) - len(rules))[0]]
    known, z = p + free, []
    for form in map(rules.get, range(len(o.signals))):
        ruled = (dot([number(c)], [known[whole(j)]]) for j, c in form or ())
        z.append(free.pop(0) if form is None else sum(ruled))
    return z


def backward(o: Record, row: list, gains: list, b: Record, phase: list) -> Iterator[tuple]:
    """Yield (j, sign, value, scale): sign * row . s_j <= value / scale on stealthy linear runs.
    With p_k = F' p_k+1 - H' z_k and g_k = G' p_k+1 - J' z_k, row . s_N is p_0 . s_0 plus the sum of
    z_k . t_k + g_k . d_k. Any z will do, and -z does for -row. The last j terms say the same of a
    run of j steps, unless an attack ends. Numbers are held times `scale`, to stay nearly whole."""
    given, count = items(items(b.given) or [[]] * b.steps, b.steps), b.steps * max(len(o.tests), 1)
    (weights,) = matrix([items(b.weights) or [0] * count], 1, count)
    need(min(weights, default=0) >= 0, "a weight is negative")
    weights = [weights[i * b.steps : (i + 1) * b.steps] for i in range(len(o.tests))]
    scale, totals, variance, later = 10**80, {1: 0, -1: 0}, 0, [[] for _ in o.tests]
    gaussian = sum(len(o.box[name]) for name in NOISES) if o.kappa else 0
    p, origin = [c * scale for c in row], o.x0 + o.e0 + [o.box[name][i] for name, i in o.rates]
    for k in range(b.steps - 1, -2, -1):
        on_xhat, on_e = p[: o.n], p[o.n : 2 * o.n]  # xhat_0 is x_0 - e_0, or else 0
        start = on_xhat + add(on_e, less=on_xhat) if o.e0 else on_e
        start += p[o.commands - len(o.rates) : o.commands]  # any input may have come before
        for sign, total in totals.items() if k < 0 or not o.ends else ():
            if (value := most(sign, start, origin)) is not None:
                yield b.steps - 1 - k, sign, total + value + o.kappa * root(variance), scale
        if k < 0:
            return
        z = multipliers(o, gains[min(k, len(gains) - 1)], p, given[k], scale)
        out = apply(o.columns, p + [-each for each in z])
        p, noise, g = out[: o.size], out[o.size :][:gaussian], out[o.size + gaussian :]
        for i, t in enumerate(o.tests):
            own, z = z[: len(t.D)], z[len(t.D) :]
            cost, later[i] = detector_cost(t, own, weights[i], k, later[i], scale)
            totals = {sign: total + cost for sign, total in totals.items()}
        box = signal_ranges(o, k, phase, k == b.steps - 1 and any(row[o.commands :]))
        terms = {sign: most(sign, g + z, o.ranges[gaussian:] + box) for sign in totals}
        grow = math.lcm(*(each.denominator for each in p))
        totals = {s: (totals[s] + x) * grow for s, x in terms.items() if x is not None}
        p, later = [int(c * grow) for c in p], [[c * grow for c in each] for each in later]
        scale, variance = scale * grow, (variance + dot(noise, noise)) * grow**2


def certify(o: Record, value: Any, last: int) -> tuple[int, int]:
    """Show steps 0 to `last` safe. Give the count of bounds, and a step that no run reaches."""
    c = record(value, "rows schedules linear cover box stride cases | mirrors")
    o.limited = [j for j, each in enumerate(o.u) if each != FREE]
    need(c.linear is True or (c.linear is False and not o.limited), "it relaxes clips", BEYOND)
    need(c.cover is c.stride is None and c.box == [], "it has a cover or an induction", BEYOND)
    orders = sum(len(each.A) for each in (o.compensator, *o.tests))
    o.commands = 2 * o.n + orders + len(o.rates)  # where in s they begin
    o.size = o.commands + len(o.limited)
    linearise(o)
    rows = [row + row + [0] * (o.size - 2 * o.n) for row in o.rows] + identity(o.size)[o.commands :]
    goals, found, zero, count, latest = {}, set(), (0,) * o.size, 0, 0
    for (row, box), sign in product(zip(rows, o.safe + [o.u[j] for j in o.limited]), (1, -1)):
        key = tuple(sign * x for x in row)
        goals[key] = min(sign * box[sign > 0], goals.get(key, math.inf))  # key . s <= this
    goals = {row: limit for row, limit in goals.items() if limit != math.inf}
    for case in (record(each, "phase bounds") for each in items(c.cases)):
        phase = [whole(each) for each in items(case.phase, len(o.signed))]
        for each in items(case.bounds):
            b = record(each, "row first schedule steps given weights start exact")
            row = [*zero] if b.row is None else matrix([items(c.rows)[whole(b.row)]], 1, o.size)[0]
            need(whole(b.first) <= whole(b.steps) and b.start == [], "a bound is out of range")
            gains = items(items(c.schedules)[whole(b.schedule)]) or [[]]
            for j, sign, top, scale in backward(o, row, gains, b, phase):
                key = tuple(sign * x for x in row)
                met = top <= goals[key] * scale if key in goals else key == zero and top < 0
                shifted = tuple((at + b.steps - j) % x.period for at, x in zip(phase, o.signed))
                found |= {(key, j, shifted)} if met and j >= b.first else set()
    for phase in product(*(each.phases for each in o.signed)):
        # A true run is linear up to step k if commands before k are in range. So even where no
        # linear run reaches step `end`, the command of step end - 1 needs a bound of its own.
        end = next((k for k in range(last + 1) if (zero, k, phase) in found), last + 1)
        for row in goals:
            for k in range(1, min(end, last) + 1) if any(row[o.commands :]) else range(end):
                need((row, k, phase) in found, f"a limit or a clip is open at step {k}", REJECTED)
                count += k > 0
        count, latest = count + (end <= last), max(latest, end)
    return count, latest


def establish(proof: Record) -> str:
    need(proof.format == "stealthbound-proof" and whole(proof.version), "it is no proof")
    need((kind := proof.claim["kind"]) in ("safe", "attack"), f"it claims {kind!a}", BEYOND)
    claim = record(proof.claim, "kind horizon risk forever" + " quickest" * (kind == "attack"))
    need(claim.forever is False and proof.version <= 2, "all time, or a later version", BEYOND)
    o, horizon = read_loop(record(proof.loop, LOOP)), whole(claim.horizon)
    spend(math.prod(len(each.phases) for each in o.signed) * (horizon + 1))
    if kind == "attack":
        run = record(proof.run, RUN)
        need(type(claim.quickest) is bool, "`quickest` is neither true nor false")
        if (steps := replay(o, run, horizon)) and claim.quickest:
            certify(o, proof.certificate, steps - 1)
        text = f"a stealthy run breaks a limit at step {steps}" + ", none sooner" * claim.quickest
    else:
        count, end = certify(o, proof.certificate, horizon)
        text = f"no stealthy run breaks a limit up to step {horizon}"
        if o.kappa and count:
            need(min(1, count * normal_tail(o.kappa)) <= number(claim.risk), "too risky", REJECTED)
            text += f", but for a chance of at most {claim.risk} ({count} bounds)"
        text += f"; EMPTY from step {end}, as every run alarms before it" * (end <= horizon)
    lines = [f"limit: {x['row']} . x in {json.dumps(x['range'])}" for x in proof.loop["safe"]]
    lines += [f"{key}: {json.dumps(proof.loop[key])}" for key in SHOWN.split() if key in proof.loop]
    lines += ["the true plant is not the observer's"] * (proof.loop.get("plant") is not None)
    return "\n  ".join([text, "for the file's matrices, in deviations from its set point", *lines])


def check(source: Path | str) -> tuple[int, str]:
    """The exit code for a file or its text, and what was shown or why not."""
    WORK.done, fields = 0, "format version claim overrides loop run certificate"
    try:
        text = source.read_bytes() if isinstance(source, Path) else source
        return VALID, establish(record(json.loads(text, object_pairs_hook=unique), fields))
    except Exception as error:  # from `need`; or a missing file or field, or a wrong type
        return error.args if type(error) is AssertionError else (MALFORMED, ascii(error)[:200])


if __name__ == "__main__":
    code, words = check(Path(sys.argv[1])) if len(sys.argv) == 2 else (MALFORMED, "name one file")
    print(f"{('VALID', 'REJECTED', 'MALFORMED', 'BEYOND THIS CHECKER')[code]}: {words}")
    sys.exit(code)
