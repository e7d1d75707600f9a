"""Random loops of one or two states in small numbers, as a proof file states them.

To add a feature: write a function that puts it into a loop, mark it with `@feature`, and teach
`enumeration.py` what it does and `multipliers.py` which signals it adds. One that is marked with
`@extension` is drawn only where a chance is given for it, so it changes no other family's loops.
"""

from fractions import Fraction

HALF, QUARTER = Fraction(1, 2), Fraction(1, 4)
FREE, NOTHING = (None, None), (0, 0)
FEATURES = {}
"""By name: the usual chance of the feature, and the function that adds it. They act in order."""
EXTENSIONS = {}
"""By name: the function that adds a feature of version 2. They act after the others."""


def extension(add):
    EXTENSIONS[add.__name__] = add
    return add


def feature(chance):
    def register(add):
        FEATURES[add.__name__] = chance, add
        return add

    return register


def random_loop(rng, chances):
    """A loop and the names of its features. `chances` replaces some of the usual ones."""
    n = 2 if rng.random() < chances.get("two_states", 0.2) else 1
    m, p = (2 if rng.random() < chance else 1 for chance in (0.15, 0.08))
    loop = {
        "name": "tiny",
        "dt": 1,
        "states": [f"x{i}" for i in range(n)],
        "inputs": [f"u{i}" for i in range(p)],
        "outputs": [f"y{i}" for i in range(m)],
        "A": _matrix(rng, n, n, (2, 1, 1, HALF, -1, Fraction(3, 2))),
        "B": _matrix(rng, n, p, (1, 1, -1, HALF)),
        "C": _matrix(rng, m, n, (1, 1, 1, -1, 2)),
        "D": [[0] * p] * m,
        "K": _matrix(rng, p, n, (1, 2, HALF, -HALF)),
        "L": _matrix(rng, n, m, (1, HALF, HALF, -HALF, 2)),
        "M": None,
        "detector": {"kind": "none"},
        "noise": {"mode": "none"},
        "actuator_attack": [NOTHING] * p,
        "sensor_attack": [NOTHING] * m,
        "input_limits": [FREE] * p,
        "output_limits": [FREE] * m,
        "safe": [],
        "initial": [_around_zero(rng, (0, HALF, 1, 1), 0) for _ in range(n)],
        "initial_error": None,
        "initial_limits": [],
        "authentication": [],
        "controller": None,
        "policy": None,
        "envelope": None,
        "operating_point": {},
        "units": {},
        "sources": {},
    }
    names = {"two_states"} if n == 2 else set()
    for name, (chance, add) in FEATURES.items():
        if rng.random() < chances.get(name, chance) and add(loop, rng) is not False:
            names.add(name)
    for name, add in EXTENSIONS.items():
        if name in chances and rng.random() < chances[name] and add(loop, rng) is not False:
            names.add(name)
    return loop, names


def _matrix(rng, rows, columns, values):
    return [[rng.choice(values) for _ in range(columns)] for _ in range(rows)]


def _around_zero(rng, sizes, lopsided=0.25):
    high = rng.choice(sizes)
    return (-rng.choice((0, *sizes)) if rng.random() < lopsided else -high, high)


def _sizes(loop):
    return (len(loop[key]) for key in ("states", "inputs", "outputs"))


@feature(0.2)
def stable(loop, rng):
    n, p, m = _sizes(loop)
    loop["A"] = _matrix(rng, n, n, (HALF / n, HALF / n, QUARTER, -QUARTER, 0))
    loop["K"] = _matrix(rng, p, n, (QUARTER / n, -QUARTER / n))
    loop["L"] = _matrix(rng, n, m, (QUARTER / n, QUARTER / n, -QUARTER / n))


@feature(0.15)
def thirds(loop, rng):
    """A number that no decimal holds, so that the checker has to round."""
    loop[rng.choice("AL")][0][0] = Fraction(rng.choice((1, 2, -1)), 3)


@feature(0.3)
def far_start(loop, rng):
    """A start from which runs saturate or alarm."""
    low = rng.choice((1, 2, 3, 4, 4, -4, -5))
    loop["initial"][0] = (low, low + rng.choice((1, 1, 2)))


@feature(0.4)
def known_start(loop, rng):
    loop["initial_error"] = [_around_zero(rng, (0, 0, HALF)) for _ in loop["states"]]


@feature(0.05)
def at_rest(loop, rng):
    """A start at zero, so that the worst state comes later."""
    loop["initial"], loop["initial_error"] = [NOTHING] * len(loop["states"]), None


@feature(0.15)
def initial_limits(loop, rng):
    row = [1, *(rng.choice((1, -1)) for _ in loop["states"][1:])]
    middle = sum(c * Fraction(low + high, 2) for c, (low, high) in zip(row, loop["initial"]))
    limits = (rng.choice((None, middle - QUARTER, middle - QUARTER)), middle + QUARTER)
    loop["initial_limits"] = [{"name": "start", "row": row, "range": limits}]


@feature(0.15)
def feedthrough(loop, rng):
    _, p, m = _sizes(loop)
    loop["D"] = _matrix(rng, m, p, (1, -HALF))


@feature(0.15)
def filtered(loop, rng):
    n, _, m = _sizes(loop)
    if any(map(any, loop["D"])):
        return False
    loop["M"] = _matrix(rng, n, m, (1, HALF))
    return True


@feature(0.5)
def actuator_attack(loop, rng):
    loop["actuator_attack"] = [_around_zero(rng, (QUARTER, HALF, 1)) for _ in loop["inputs"]]


@feature(0.06)
def forced_injection(loop, rng):
    """An injection that cannot be zero, which needs a second clip."""
    loop["actuator_attack"][0] = rng.choice(((HALF, 1), (-1, -1), (-2, -HALF)))


@feature(0.55)
def sensor_attack(loop, rng):
    for i in range(rng.randint(1, len(loop["outputs"]))):
        loop["sensor_attack"][i] = _around_zero(rng, (HALF, 1, 2, 8))


@feature(0.3)
def input_limits(loop, rng):
    low, high = _around_zero(rng, (HALF, HALF, 1, 1, 2, 8))
    one_sided = rng.choice(((low, None), (None, high)))
    loop["input_limits"] = [one_sided if rng.random() < 0.15 else (low, high)] * len(loop["inputs"])


@feature(0.2)
def output_limits(loop, rng):
    loop["output_limits"][0] = _around_zero(rng, (1, 2, 4))


@feature(0.2)
def bounded_noise(loop, rng):
    loop["noise"] = {
        "mode": "bounded",
        "process_bound": [rng.choice((0, QUARTER, HALF)) for _ in loop["states"]],
        "sensor_bound": [rng.choice((0, QUARTER, HALF)) for _ in loop["outputs"]],
    }


@feature(0.12)
def gaussian_noise(loop, rng):
    n, _, m = _sizes(loop)
    G, H = (_matrix(rng, rows, 1, (QUARTER, QUARTER / 2, 0)) for rows in (n, m))
    loop["noise"] = {"mode": "gaussian", "G": G, "H": H, "kappa": 5}


def _weight(loop, rng):
    if len(loop["outputs"]) == 1:
        return [[rng.choice((1, 1, 1, 4))]]
    return rng.choice(([[1, 0], [0, 1]], [[1, HALF], [HALF, 2]]))


def _detector(loop, rng, kind, threshold, **parameters):
    if loop["detector"]["kind"] != "none":
        return False
    loop["detector"] = {"kind": kind, "S_inv": _weight(loop, rng), "threshold": threshold}
    loop["detector"] |= parameters
    return True


# The thresholds leave room for a residual of just under 1 or 2, which the enumeration aims at.
@feature(0.2)
def cusum(loop, rng):
    threshold, bias = rng.choice(((3, 1), (HALF, HALF), (4, 0)))
    return _detector(loop, rng, "cusum", threshold, bias=bias)


@feature(0.25)
def mewma(loop, rng):
    threshold, beta = rng.choice(((3, HALF), (Fraction(3, 4), HALF), (1, 1)))
    return _detector(loop, rng, "mewma", threshold, beta=beta)


@feature(0.5)
def chi2(loop, rng):
    return _detector(loop, rng, "chi2", rng.choice((1, 4)), window=rng.choice((1, 1, 2, 3)))


@feature(0.15)
def authentication(loop, rng):
    for sensor, limits in enumerate(loop["sensor_attack"]):
        if limits != NOTHING and (not loop["authentication"] or rng.random() < 0.3):
            period = rng.choice((2, 2, 3))
            phase = rng.randrange(period) if rng.random() < 0.15 else None
            steps = rng.randint(1, period - 1)
            schedule = {"sensor": sensor, "steps": steps, "period": period, "phase": phase}
            loop["authentication"].append(schedule)
    return bool(loop["authentication"])


def random_envelope(rng, sensors, betas, sizes):
    width = sensors * (1 + len(betas))
    picked = rng.sample(range(width), rng.randint(1, min(width, 2)))
    rows = [[int(i == j) for i in range(width)] for j in picked]
    return {"betas": betas, "rows": rows, "ranges": [_around_zero(rng, sizes) for _ in rows]}


@feature(0.15)
def envelope(loop, rng):
    betas = rng.choice(([], [HALF], [HALF]))
    loop["envelope"] = random_envelope(rng, len(loop["outputs"]), betas, (HALF, 1, 2))


def _layer(weight, bias, activation, limits):
    limits = [limits] * len(bias)
    return {"weight": weight, "bias": bias, "activation": activation, "limits": limits}


def random_controller(loop, rng, activation, limits):
    n, p, _ = _sizes(loop)
    units = rng.choice((1, 2))
    biases = [rng.choice((0, HALF, -1)) for _ in range(units)]
    layers = [
        _layer(_matrix(rng, units, n, (1, -1, 2)), biases, activation, limits),
        _layer(_matrix(rng, p, units, (1, -1, -HALF)), [rng.choice((0, HALF))] * p, "clip", FREE),
    ]
    return {"precision": "float64", "layers": layers}


def _controller(loop, rng, activation, limits):
    if loop["controller"]:
        return False
    loop["controller"] = random_controller(loop, rng, activation, limits)
    return True


@feature(0)
def relu(loop, rng):
    return _controller(loop, rng, "clip", (0, None))


@feature(0)
def tanh(loop, rng):
    return _controller(loop, rng, *rng.choice((("tanh", (-1, 1)), ("sigmoid", (0, 1)))))


@feature(0)
def policy(loop, rng):
    """A threshold of at most 1 or 4, and maybe a window, which move with what the policy sees."""
    m, betas, top = len(loop["outputs"]), rng.choice(([], [HALF])), rng.choice((1, 4))
    outputs = rng.choice((1, 2))
    weight = _matrix(rng, outputs, m * (2 + len(betas)), (0, 0, 1, -1, -2))
    for row in weight:
        row[m : 2 * m] = [rng.choice((0, 0, 0, HALF))] * m
    layer = _layer(weight, [rng.choice((1, 2, 4)) for _ in weight], "clip", (0, top))
    loop["policy"] = {
        "network": {"precision": "float64", "layers": [layer]},
        "betas": betas,
        "max_window": rng.choice((1, 2)),
        "S_inv": _weight(loop, rng),
    }


@feature(0.4)
def unlimited_attack(loop, rng):
    watched = loop["detector"]["kind"] != "none" or loop["policy"]
    if not watched or loop["sensor_attack"][0] == NOTHING:
        return False
    loop["sensor_attack"][0] = rng.choice((*[FREE] * 5, (0, None)))
    return True


@extension
def damped(loop, rng):
    """So quick to settle that most boxes and levels hold, if they are large enough."""
    n, p, m = _sizes(loop)
    loop["A"] = _matrix(rng, n, n, (QUARTER / n, -QUARTER / n, 0))
    loop["K"] = _matrix(rng, p, n, (QUARTER / n, 0))
    loop["L"] = _matrix(rng, n, m, (QUARTER / n / m, QUARTER / 2 / n / m))


def _add_test(loop, rng, **rule):
    """A test of the bank on one sensor, which is mostly the first."""
    m = len(loop["outputs"])
    sensor, gain = rng.choice((0, 0, m - 1)), rng.choice((1, 1, -1, HALF))
    D = [[gain * (i == sensor) for i in range(m)]]
    loop.setdefault("bank", []).append({"rule": rule, "D": D, "A": [], "B": [], "C": []})


def _sum_settings(rng):
    return dict(zip(("threshold", "bias"), rng.choice(((1, 1), (2, 1), (2, 0), (HALF, HALF)))))


@extension
def cusum_abs(loop, rng):
    _add_test(loop, rng, kind="cusum-abs", **_sum_settings(rng))


@extension
def cusum_signed(loop, rng):
    _add_test(loop, rng, kind="cusum-signed", **_sum_settings(rng))


@extension
def weighed_test(loop, rng):
    rules = (
        {"kind": "chi2", "threshold": 4, "window": 2},
        {"kind": "cusum", "threshold": 3, "bias": 1},
        {"kind": "mewma", "threshold": 3, "beta": HALF},
    )
    _add_test(loop, rng, S_inv=[[1]], **rng.choice(rules))


def detectors(loop):
    """The rule of each detector, in the order of their signals and weights."""
    first = [loop["detector"]] * (loop["detector"]["kind"] != "none")
    return first + [test["rule"] for test in loop.get("bank", ())]


@extension
def bound(loop, rng):
    """It mostly stands in where no other detector was drawn."""
    if detectors(loop) and rng.random() < 0.8:
        return False
    _add_test(loop, rng, kind="bound", threshold=rng.choice((1, 2)))
    return True


@extension
def several_detectors(loop, rng):
    return len(detectors(loop)) > 1


@extension
def residual_filter(loop, rng):
    if "bank" not in loop:
        return False
    test = rng.choice(loop["bank"])
    test |= {"A": [[rng.choice((HALF, -HALF, 1))]], "B": test["D"], "C": [[rng.choice((1, -HALF))]]}
    return True


@extension
def seen_filter(loop, rng):
    """The policy's threshold also moves with a filter's output, which no cover bounds."""
    if not loop["policy"]:
        return False
    _add_test(loop, rng, kind="bound", threshold=rng.choice((2, 4)))
    test = loop["bank"][-1]
    test |= {"A": [[HALF]], "B": test["D"], "C": [[rng.choice((1, -HALF))]]}
    loop["policy"]["filters"] = 1
    for row in loop["policy"]["network"]["layers"][0]["weight"]:
        row.append(rng.choice((1, -1, 2)))
    return True


@extension
def held_sensor(loop, rng):
    if not detectors(loop):
        return False
    loop["sensor_attack"][0] = FREE
    return True


@extension
def compensator(loop, rng):
    _, p, m = _sizes(loop)
    order = rng.choice((1, 1, 1, 0))
    direct = (0,) if any(map(any, loop["D"])) else (0, 1, HALF)
    loop["compensator"] = {
        "A": _matrix(rng, order, order, (1, HALF, 0)),
        "B": _matrix(rng, order, m, (1, HALF)),
        "C": _matrix(rng, p, order, (HALF, QUARTER, -HALF)),
        "D": _matrix(rng, p, m, direct),
        "E": _matrix(rng, order, p, (0,)),
    }


@extension
def back_calculation(loop, rng):
    if not loop.get("compensator", {}).get("A") or loop["input_limits"][0] == FREE:
        return False
    loop["compensator"]["E"] = _matrix(rng, 1, len(loop["inputs"]), (1, 2, HALF))
    return True


@extension
def setpoint(loop, rng):
    if "compensator" not in loop:
        return False
    loop["setpoint"] = [_around_zero(rng, (HALF, 1), 0.5) for _ in loop["outputs"]]
    return True


@extension
def disturbance(loop, rng):
    n, _, m = _sizes(loop)
    sizes = rng.choice((_around_zero(rng, (HALF, 1), 0.5), (-1, 1), (HALF, 1)))
    loop |= {"disturbances": ["load"], "disturbance": [sizes]}
    loop |= {"E": _matrix(rng, n, 1, (1, -HALF)), "F": _matrix(rng, m, 1, (0, 0, 1))}


def driving_count(loop):
    return len(loop["inputs"]) + len(loop.get("disturbance", ()))


@extension
def input_noise(loop, rng):
    noise, count = loop["noise"], driving_count(loop)
    if noise["mode"] == "gaussian":
        noise["J"] = _matrix(rng, count, 1, (QUARTER, -QUARTER / 2))
    elif noise["mode"] == "bounded":
        noise["input_bound"] = [rng.choice((QUARTER, HALF)) for _ in range(count)]
    return noise["mode"] != "none"


def own_plant(loop):
    """The A, B and E that move x."""
    nominal = {"A": loop["A"], "B": loop["B"], "E": loop.get("E", [[]] * len(loop["A"]))}
    return loop.get("plant", nominal)


@extension
def true_plant(loop, rng):
    loop["plant"] = {
        name: [[entry + rng.choice((QUARTER, -HALF)) for entry in row] for row in matrix]
        for name, matrix in own_plant(loop).items()
    }


def _channels(loop, names):
    return [
        {"input": name, "channel": i}
        for name in names
        for i, limits in enumerate(loop.get(name, ()))
        if limits != NOTHING
    ]


@extension
def durations(loop, rng):
    if not (channels := _channels(loop, ("actuator_attack", "sensor_attack"))):
        return False
    chosen = rng.sample(channels, rng.choice((1, 1, len(channels))))
    loop["durations"] = [each | {"steps": rng.choice((1, 1, 2))} for each in chosen]
    return True


@extension
def rates(loop, rng):
    forged = ["sensor_attack"] * (not loop["authentication"])
    if not (channels := _channels(loop, ("actuator_attack", "disturbance", "setpoint", *forged))):
        return False
    ending = [x for x in channels if any(x.items() <= y.items() for y in loop.get("durations", ()))]
    channels = rng.choice((channels, ending, ending)) or channels
    chosen = rng.sample(channels, rng.choice((1, min(2, len(channels)))))
    loop["rates"] = [each | {"most": rng.choice((0, QUARTER, QUARTER, HALF))} for each in chosen]
    return True


def _varying(rng, name, middle):
    """An expression that is `middle` where the parameter is 0. Some peak inside its range."""
    square, other = ["*", [name], [name]], rng.choice((1, -1, 2, -2))
    shapes = (
        ["*", rng.choice((1, -1)), [name]],
        ["*", other, square],
        ["*", [name], ["+", HALF, ["*", other, [name]]]],
    )
    return ["+", middle, rng.choice(shapes)]


@extension
def family(loop, rng):
    """A discrete plant with one or two entries that depend on parameters."""
    if "plant" in loop:
        return False
    plant, n = own_plant(loop), len(loop["states"])
    A = [list(row) for row in plant["A"]]
    columns = [list(column) for name in "BE" for column in zip(*plant[name])]
    parameters = []
    for name in ["a", "b"][: rng.choice((1, 1, 1, 2))]:
        entries, i = rng.choice((A[0], A[0], A[-1], rng.choice(columns))), rng.randrange(n)
        entries[i] = _varying(rng, name, entries[i])
        limits = _around_zero(rng, (QUARTER / 2, QUARTER, QUARTER, HALF))
        parameters.append({"name": name, "value": 0, "range": limits})
    paths = [{"column": each, "delay": 0, "taps": [n + j]} for j, each in enumerate(columns)]
    loop["family"] = {"parameters": parameters, "continuous": False, "A": A, "paths": paths}
    return True


@extension
def divided(loop, rng):
    if "family" not in loop or not loop["family"]["A"][0][0]:
        return False
    row = loop["family"]["A"][0]
    row[0] = ["/", row[0], ["+", rng.choice((1, 2, -2)), ["a"]]]
    return True
