"""A second checker for linear `safe` and `attack` proofs: python second_checker.py PROOF

It exits with 0 (valid), 1 (rejected), 2 (malformed) or 3 (beyond this checker). Arithmetic is
exact, or rounded against the claim. docs/second-checker.md derives each rule."""

import json
import math
import re
import sys
from fractions import Fraction
from itertools import islice, product
from pathlib import Path
from types import SimpleNamespace as Record
from typing import Any

VALID, REJECTED, MALFORMED, BEYOND = range(4)
WORK = Record(done=0, most=1e8)  # in rough microseconds
FREE, NOTHING = (-math.inf, math.inf), (0, 0)
SHOWN = """detector noise sensor_attack actuator_attack authentication input_limits output_limits
    initial initial_error"""
LOOP = f"""{SHOWN} name dt states inputs outputs A B C D K L M safe initial_limits controller policy
    envelope operating_point units sources"""
DETECTORS = {"chi2": "window", "cusum": "bias", "mewma": "beta", "none": ""}
NOISES = {"gaussian": "G H kappa", "bounded": "process_bound sensor_bound", "none": ""}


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
    need(not value.keys() > (known := {*names.split()}), f"it has {value.keys() - known!a}", BEYOND)
    return Record(**{name: value[name] for name in known})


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


def read_loop(o: Record) -> Record:
    need(o.controller is o.policy is o.envelope is None, "it has a network or envelope", BEYOND)
    need(o.initial_limits == [], "its start is no box", BEYOND)
    n, p, m = o.n, o.p, o.m = [whole(len(items(x)), 1) for x in (o.states, o.inputs, o.outputs)]
    spend((n + p + m + len(o.authentication) + len(str(o.noise)) / (20 * n + 20 * m)) ** 3)
    o.A, o.B, o.C = matrix(o.A, n, n), matrix(o.B, n, p), matrix(o.C, m, n)
    o.D, o.K, o.L = matrix(o.D, m, p), matrix(o.K, p, n), matrix(o.L, n, m)
    need(o.M is None or not any(map(any, o.D)), "a filtered estimate needs D = 0")
    o.M = [[0] * m] * n if o.M is None else matrix(o.M, n, m)
    o.au, o.ay = ranges(o.actuator_attack, p), ranges(o.sensor_attack, m)
    o.u, o.y, o.x0 = ranges(o.input_limits, p), ranges(o.output_limits, m), ranges(o.initial, n)
    o.e0 = [] if o.initial_error is None else ranges(o.initial_error, n)
    o.rows = matrix([record(each, "name row range").row for each in items(o.safe)], None, n)
    o.safe = ranges([each["range"] for each in o.safe], len(o.rows))
    need(all(map(any, o.rows)) and set(o.safe) - {FREE}, "a safety row is zero, or none is limited")
    o.signed = [record(each, "sensor steps period phase") for each in items(o.authentication)]
    for each in o.signed:
        (low, high), period = o.ay[whole(each.sensor, 0, m - 1)], whole(each.period, 1)
        need(low <= 0 <= high and whole(each.steps) <= period, "an impossible authentication")
        each.phases = range(period) if each.phase is None else [whole(each.phase) % period]
    d, o.kind, o.mode, o.S = o.detector, o.detector["kind"], o.noise["mode"], []
    need(o.kind in DETECTORS and o.mode in NOISES, "its detector or noise is unknown", BEYOND)
    record(d, f"kind S_inv threshold {DETECTORS[o.kind]}" if o.kind != "none" else "kind")
    o.threshold, o.bias, o.beta = (number(d.get(key, 1)) for key in ("threshold", "bias", "beta"))
    need(o.threshold > 0 and o.bias >= 0 and 0 < o.beta <= 1, "a detector setting is out of range")
    o.window, o.S_inv = whole(d.get("window", 1), 1), matrix(d.get("S_inv", [[0] * m] * m), m, m)
    need(o.S_inv == [list(column) for column in zip(*o.S_inv)], "S_inv is not symmetric")
    rows = [row + unit for row, unit in zip(o.S_inv, identity(m))]
    for i in range(m if o.kind != "none" else 0):  # Gauss-Jordan elimination gives S
        need(rows[i][i] > 0, "S_inv is not positive definite")
        pivot = [each / rows[i][i] for each in rows[i]]
        rows = [pivot if x is rows[i] else apply(list(zip(x, pivot)), [1, -x[i]]) for x in rows]
        o.S = [row[m:] for row in rows]
    noise = record(o.noise, f"mode {NOISES[o.mode]}")
    o.G, o.H, o.kappa, o.noises = identity(n), identity(m), 0, [NOTHING] * (n + m)
    if o.mode == "gaussian":  # the noise is G w and H v, and `noises` has the ranges of w and v
        o.G, o.H = matrix(noise.G, n, len(noise.G[0])), matrix(noise.H, m, len(noise.H[0]))
        o.kappa, o.noises = number(noise.kappa), [FREE] * len(o.G[0] + o.H[0])
    if o.mode == "bounded":
        sizes = map(number, items(noise.process_bound, n) + items(noise.sensor_bound, m))
        o.noises = [(-each, each) for each in sizes]
    need(o.kappa > 0 or all(0 <= x < math.inf for _, x in o.noises), "a noise size is out of range")
    return o


def step(o: Record, limits: list, *values: list) -> tuple:
    """The loop's equations. The estimate needs r before u only if M is given, and then D = 0."""
    x, xhat, w, v, au, ay = values
    sensed = add(apply(o.C, x), apply(o.H, v), ay)
    estimate = add(xhat, apply(o.M, add(sensed, less=apply(o.C, xhat))))
    u = clip([-each for each in apply(o.K, estimate)], limits)
    applied = clip(add(u, au), limits)
    y = add(sensed, apply(o.D, applied))
    r = add(y, less=add(apply(o.C, xhat), apply(o.D, u)))
    x = add(apply(o.A, x), apply(o.B, applied), apply(o.G, w))
    return x, add(apply(o.A, xhat), apply(o.B, u), apply(o.L, r)), u, applied, y, r


def replay(o: Record, run: Record, horizon: int) -> int:
    x, xhat = matrix([run.x0, run.xhat0], 2, o.n)
    need((steps := len(run.process)) <= horizon, "the run outlasts the horizon", REJECTED)
    ays, aus = matrix(run.sensor_attack, steps, o.m), matrix(run.actuator_attack, steps, o.p)
    ws, vs = matrix(run.process, steps, len(o.G[0])), matrix(run.sensor, steps, len(o.H[0]))
    start = x + (add(x, less=xhat) if o.e0 else xhat)
    need(start == clip(start, o.x0 + (o.e0 or [NOTHING] * o.n)), "a forbidden start", REJECTED)
    need(not o.kappa or sum(map(dot, ws + vs, ws + vs)) <= o.kappa**2, "too much noise", REJECTED)
    for each in o.signed:
        forged = [k for k in range(steps) if ays[k][each.sensor]]
        fits = (all((k + at) % each.period >= each.steps for k in forged) for at in each.phases)
        need(any(fits), "an authentic reading is forged", REJECTED)
    qs, mean, statistic, box = [], [0] * o.m, 0, o.noises + o.au + o.ay
    for k, (w, v, au, ay) in enumerate(zip(ws, vs, aus, ays)):
        need((d := w + v + au + ay) == clip(d, box), f"an input out of range at step {k}", REJECTED)
        x, xhat, _, _, y, r = step(o, o.u, x, xhat, w, v, au, ay)
        mean = apply(list(zip(mean, r)), [1 - o.beta, o.beta])  # beta is 1 but for a mewma
        qs.append(dot(mean, apply(o.S_inv, mean)) * (2 - o.beta) / o.beta)
        dropped = o.bias if o.kind == "cusum" else qs[k - o.window] if k >= o.window else 0
        statistic = max(0, statistic + qs[k] - dropped)  # the window is 1 but for chi2
        need(statistic < o.threshold and y == clip(y, o.y), f"an alarm at step {k}", REJECTED)
    need(apply(o.rows, x) != clip(apply(o.rows, x), o.safe), "the run ends safely", REJECTED)
    return steps


def linearise(o: Record) -> None:
    """Without clips, s+ = F s + G d and t = H s + J d. Set `columns`, those of [F G; H J]."""
    o.ranges = o.noises + o.au + [NOTHING if each == NOTHING else FREE for each in o.ay]  # of d
    for j in o.limited:  # au is what the second clip lets through: between 0 and the injection
        need(o.au[j][0] <= 0 <= o.au[j][1], "an injection that cannot be 0 meets a clip", BEYOND)
        width = math.inf if float in map(type, o.u[j]) else o.u[j][1] - o.u[j][0]
        o.ranges[len(o.noises) + j] = tuple(clip(o.au[j], [(-width, width)] * 2))
    columns, live = [], [True] * o.size + [each != NOTHING for each in o.ranges]
    sizes = (o.n, o.n, len(o.limited), len(o.G[0]), len(o.H[0]), o.p, o.m)
    for values in (iter([x * on for x in unit]) for unit, on in zip(identity(len(live)), live)):
        xhat, e, _, w, v, au, chosen = (list(islice(values, size)) for size in sizes)
        honest = add(apply(o.C, e), apply(o.D, au), apply(o.H, v))
        ay = [0 if held == NOTHING else a - b for a, b, held in zip(chosen, honest, o.ay)]
        x, xhat, u, applied, y, r = step(o, [FREE] * o.p, add(xhat, e), xhat, w, v, au, ay)
        columns.append(xhat + add(x, less=xhat) + [u[j] for j in o.limited] + r + ay + y + applied)
    o.signals, pushed = [], [FREE if held == NOTHING else each for held, each in zip(o.au, o.u)]
    for i, (low, high) in enumerate([FREE] * o.m + o.ay + o.y + pushed):  # r, ay, y, applied
        limited = (low, high) != FREE or any(each.sensor == i - o.m for each in o.signed)
        matters = any(column[o.size + i] for column in columns) or not low <= 0 <= high
        if i < len(o.S) or (limited and matters):
            o.signals.append((i, (low, high)))
    o.columns = [each[: o.size] + [each[o.size + i] for i, _ in o.signals] for each in columns]


def backward(o: Record, row: list, gains: list, b: Record, phase: list) -> Any:
    """Yield (j, sign, value, scale): sign * row . s_j <= value / scale on stealthy linear runs.
    With p_k = F' p_k+1 - H' z_k and g_k = G' p_k+1 - J' z_k, row . s_N is p_0 . s_0 plus the sum of
    z_k . t_k + g_k . d_k. Any z will do, and -z does for -row. The last j terms say the same of a
    run of j steps. Numbers are held times `scale`, which keeps their denominators short."""
    given, final = items(items(b.given) or [[]] * b.steps, b.steps), len(gains) - 1
    weights = dict(enumerate(matrix([items(b.weights) or [0] * b.steps], 1, b.steps)[0] + [0]))
    need(min(weights.values()) >= 0, "a weight is negative")
    scale, totals, variance, later, price = 10**80, {1: 0, -1: 0}, 0, [0] * o.m, 0
    p, gaussian = [c * scale for c in row], len(o.noises) if o.mode == "gaussian" else 0
    for k in range(b.steps - 1, -2, -1):
        on_xhat, on_e = p[: o.n], p[o.n : 2 * o.n]  # xhat_0 is x_0 - e_0, or else 0
        start = on_xhat + add(on_e, less=on_xhat) if o.e0 else on_e
        for sign, total in totals.items():
            if (value := most(sign, start, o.x0 + o.e0)) is not None:
                yield b.steps - 1 - k, sign, total + value + o.kappa * root(variance), scale
        if k < 0:
            return
        rules = {whole(i, 0, len(o.signals) - 1): items(x) for i, x in gains[min(k, final)]}
        free = [c * scale for c in matrix([given[k]], 1, len(o.signals) - len(rules))[0]]
        known, z = p + free, []
        for form in map(rules.get, range(len(o.signals))):
            ruled = (dot([number(c)], [known[whole(j)]]) for j, c in form or ())
            z.append(free.pop(0) if form is None else sum(ruled))
        out = apply(o.columns, p + [-each for each in z])
        p, noise, g = out[: o.size], out[o.size :][:gaussian], out[o.size + gaussian :]
        facts = {o.m + x.sensor for x, at in zip(o.signed, phase) if (k + at) % x.period < x.steps}
        box = [NOTHING if i in facts else each for i, each in o.signals]
        if k == b.steps - 1 and any(row[2 * o.n :]):  # assume nothing that follows from a command
            box = [each if i < 2 * o.m else FREE for (i, _), each in zip(o.signals, box)]
        if o.S:  # z . r is at most `paid` plus the most of f . r - price q, over q <= cap
            f, z[: o.m], cap, paid = z[: o.m], [0] * o.m, o.threshold, 0
            if o.kind == "chi2":  # each window's sum of q is at most the threshold
                price, paid = price + weights[k] - weights.get(k + o.window, 0), cap * weights[k]
            elif o.kind == "cusum":  # q_k <= c_k - c_k-1 + bias, and 0 <= c_k <= threshold
                price, cap = weights[k], cap + o.bias
                paid = o.bias * price + o.threshold * max(0, price - weights[k + 1])
            else:  # r_k = (mean_k - (1 - beta) mean_k-1) / beta, with each mean in an ellipsoid
                f, later = apply(list(zip(f, later)), [1 / o.beta, 1 - 1 / o.beta]), f
                cap *= o.beta / (2 - o.beta)
            square, cost = dot(f, apply(o.S, f)), price * scale  # f . r <= sqrt(square q)
            within = cost and square <= 4 * cost**2 * cap
            peak = -(-square // (4 * cost)) if within else root(square * cap) - cost * cap
            totals = {sign: total + paid * scale + peak for sign, total in totals.items()}
        terms = {sign: most(sign, g + z, o.ranges[gaussian:] + box) for sign in totals}
        grow = math.lcm(*(each.denominator for each in p))
        totals = {s: (totals[s] + x) * grow for s, x in terms.items() if x is not None}
        p, later, scale = [int(c * grow) for c in p], [c * grow for c in later], scale * grow
        variance = (variance + dot(noise, noise)) * grow**2


def certify(o: Record, value: Any, last: int) -> tuple[int, int]:
    """Show steps 0 to `last` safe. Give the count of bounds, and a step that no run reaches."""
    c = record(value, "rows schedules linear cover box stride cases")
    o.limited = [j for j, each in enumerate(o.u) if each != FREE]
    need(c.linear is True or (c.linear is False and not o.limited), "it relaxes clips", BEYOND)
    need(c.cover is c.stride is None and c.box == [], "it has a cover or an induction", BEYOND)
    o.size = 2 * o.n + len(o.limited)  # s is xhat, x - xhat, and the last limited commands
    linearise(o)
    rows = [row + row + [0] * len(o.limited) for row in o.rows] + identity(o.size)[2 * o.n :]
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
            for k in range(1, min(end, last) + 1) if any(row[2 * o.n :]) else range(end):
                need((row, k, phase) in found, f"a limit or a clip is open at step {k}", REJECTED)
                count += k > 0
        count, latest = count + (end <= last), max(latest, end)
    return count, latest


def establish(proof: Record) -> str:
    need(proof.format == "stealthbound-proof" and whole(proof.version), "it is no proof")
    need((kind := proof.claim["kind"]) in ("safe", "attack"), f"it claims {kind!a}", BEYOND)
    claim = record(proof.claim, "kind horizon risk forever" + " quickest" * (kind == "attack"))
    need(claim.forever is False and proof.version == 1, "all time, or a later version", BEYOND)
    o, horizon = read_loop(record(proof.loop, LOOP)), whole(claim.horizon)
    spend(math.prod(len(each.phases) for each in o.signed) * (horizon + 1))
    if kind == "attack":
        run = record(proof.run, "x0 xhat0 sensor_attack actuator_attack process sensor")
        need(type(claim.quickest) is bool, "`quickest` is neither true nor false")
        if (steps := replay(o, run, horizon)) and claim.quickest:
            certify(o, proof.certificate, steps - 1)
        text = f"a stealthy run breaks a limit at step {steps}" + ", none sooner" * claim.quickest
    else:
        count, end = certify(o, proof.certificate, horizon)
        text = f"no stealthy run breaks a limit up to step {horizon}"
        if o.mode == "gaussian" and count:
            need(min(1, count * normal_tail(o.kappa)) <= number(claim.risk), "too risky", REJECTED)
            text += f", but for a chance of at most {claim.risk} ({count} bounds)"
        text += f"; EMPTY from step {end}, as every run alarms before it" * (end <= horizon)
    lines = [f"limit: {x['row']} . x in {json.dumps(x['range'])}" for x in proof.loop["safe"]]
    lines += [f"{key}: {json.dumps(proof.loop[key])}" for key in SHOWN.split()]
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
