"""Small loops that state what an alarm secures, and a plant to run their guards on."""

import numpy as np
from loops import FREE, changed

# The attacker holds the only sensor, and the command saturates in recovery.
CART = {
    "format": 1,
    "name": "cart",
    "horizon": 5,
    "plant": {
        "time": "discrete",
        "states": ["p", "v"],
        "inputs": ["force"],
        "outputs": ["gauge"],
        "A": [[1, 0.5], [0, 0.9]],
        "B": [[0.1], [0.5]],
        "C": [[1, 0]],
    },
    "noise": {
        "process": [[1e-4, 0], [0, 4e-4]],
        "sensor": [[0.01]],
        "process_bound": [0.005, 0.01],
        "sensor_bound": [0.02],
    },
    "controller": {"K": [[0.9, 1.4]]},
    "detector": {"kind": "chi2", "window": 2, "threshold": 16},
    "attack": {"gauge": FREE},
    "safe": {"p": [-2, 2.2], "v": [-2, 2]},
    "preferred": {"p": [-0.25, 0.3], "v": [-0.3, 0.3]},
    "initial": {"p": [-0.2, 0.3]},
    "recovery": {"secures": ["gauge"], "latency": 2, "length": 12, "inputs": {"force": [-0.8, 1]}},
}

# One sensor stays forged, one is honest, and the attack on the actuator goes on. D is not 0.
TANKS = changed(
    CART,
    name="tanks",
    plant={
        "time": "discrete",
        "states": ["a", "b"],
        "inputs": ["pump"],
        "outputs": ["upper", "lower"],
        "A": [[0.8, 0], [0.3, 0.7]],
        "B": [[0.5], [0.05]],
        "C": [[1, 0], [0.1, 1]],
        "D": [[0.2], [0]],
    },
    noise=CART["noise"] | {"sensor": [[0.01, 0], [0, 0.02]], "sensor_bound": [0.02, 0.01]},
    controller={"K": [[0.9, 0.4]]},
    attack={"upper": FREE, "pump": [-0.05, 0.1]},
    safe={"a": [-1, 1], "b": [-1, 1]},
    preferred={"a": [-0.2, 0.2], "b": [-0.2, 0.25]},
    initial={"a": [-0.5, 0.6], "b": [0, 0.5]},
    recovery={"secures": [], "length": 8},
)

# The command depends on the reading at once, and both channels are secured.
OVEN = changed(
    CART,
    name="oven",
    plant={
        "time": "discrete",
        "states": ["T"],
        "inputs": ["power"],
        "outputs": ["probe"],
        "A": [[0.8]],
        "B": [[0.4]],
        "C": [[1]],
    },
    noise={
        "process": [[1e-3]],
        "sensor": [[0.01]],
        "process_bound": [0.01],
        "sensor_bound": [0.02],
    },
    controller={"pid": [{"measures": "probe", "drives": "power", "kp": 1.2, "ki": 0.3}]},
    attack={"probe": FREE, "power": [-0.2, 0.2]},
    safe={"T": [-3, 3]},
    preferred={"T": [-0.2, 0.2]},
    initial={"T": [-0.2, 0.2]},
    recovery={"secures": ["probe", "power"], "latency": 3, "length": 14},
)


def guarded_run(model, guard, rng, noisy, loud_at):
    """One attack on a plant that is stepped here: silent, as far as it can be, and then loud.

    Gives the states, and the step of the first alarm or None.
    """
    recovery, n = model.recovery, len(model.states)

    def ends(ranges, wide=1e3):
        box = np.array(ranges, dtype=float).clip(-wide, wide)
        return box[np.arange(len(box)), rng.integers(2, size=len(box))]

    def noise(bound):
        return ends([(-each, each) for each in bound]) * noisy

    x = ends(model.initial)
    guard.reset(x)
    sigma, states, alarm = np.sqrt(np.diag(model.S)), [x], None
    lean, push, w = rng.uniform(-1, 1, len(sigma)), ends(model.actuator_attack), np.zeros(n)
    for k in range(model.horizon + recovery.length):
        if k == 0 or rng.random() < 0.15:
            push, w = ends(model.actuator_attack), noise(model.process_bound)
        secure = alarm is not None and k >= alarm + recovery.latency
        held_y, held_u = (
            np.array([any(e) and not (secure and name in recovery.secures) for name, e in pairs])
            for pairs in (
                zip(model.outputs, model.sensor_attack),
                zip(model.inputs, model.actuator_attack),
            )
        )
        sent = guard.next_input() if model.D.any() else np.zeros(len(push))
        y = model.C @ x + model.D @ (sent + push * held_u) + noise(model.sensor_bound)
        quiet = (
            model.C @ guard.estimate
            + model.D @ sent
            + 2.8 * np.sign(lean) * abs(lean) ** 0.1 * sigma
        )
        forged = quiet if k < loud_at else rng.choice([1e9, -1e100, np.nan, 3.0], len(y))
        alarmed, u = guard.step(np.where(held_y, forged, y))
        alarm = k if alarmed and alarm is None else alarm
        x = model.A @ x + model.B @ (u + push * held_u) + w
        states.append(x)
    return np.array(states), alarm
