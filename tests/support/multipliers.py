"""Multipliers that have a fair chance to prove something.

This follows docs/proof-format.md in floats, to learn how a loop's signals are numbered and which
multipliers cancel what. Nothing is judged by it: a mistake here only makes certificates weaker.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from enumeration import authentic_sensors
from tiny_loops import FREE, NOTHING, own_plant

SMALL = (1, -1, 1, -1, 0.5, -0.5, 2, -2)
_WIDTH = 40


class Signal(NamedTuple):
    role: str
    channel: int
    """For a gate, the place of its result; for a duration, the step at which it ends."""
    form: np.ndarray
    limits: tuple


def _floats(rows):
    return np.array(rows, dtype=float)


def _holds_zero(limits):
    return (limits[0] or 0) <= 0 <= (limits[1] or 0)


def _support(c, limits):
    end = limits[1] if c > 0 else limits[0]
    return 0 if abs(c) < 1e-12 else math.inf if end is None else c * float(end)


def origin_of(loop):
    """The ranges of x_0, of its error, and of the input before each that has a rate."""
    before = [loop[each["input"]][each["channel"]] for each in loop.get("rates", ())]
    return [*loop["initial"], *(loop["initial_error"] or ()), *before]


class Layout:
    """s+ = update (s, d), with the signals as forms over (s, d)."""

    def __init__(self, loop, linear):
        self.loop, self._linear = loop, linear
        self.inputs, self.signals, self._units = {}, [], []
        n, m, envelope = len(loop["states"]), len(loop["outputs"]), loop["envelope"]
        betas = [float(beta) for beta in envelope["betas"]] if envelope else []
        A, B, C, D, K, L = (_floats(loop[name]) for name in "ABCDKL")
        own, bank, rates = loop.get("compensator"), loop.get("bank", []), loop.get("rates", [])
        sizes = [n, n, len(own["A"]) if own else 0, *(len(test["A"]) for test in bank)]
        sizes += [m * len(betas), len(rates)]
        self._base = base = sum(sizes)
        xhat, e, xc, *filters, means, last = np.split(np.eye(base, _WIDTH), np.cumsum(sizes[:-1]))
        w, v = self._noise("G", "process_bound", n), self._noise("H", "sensor_bound", m)
        au = np.array([self._input("actuator", each) for each in loop["actuator_attack"]])
        held = np.array([[each != NOTHING] for each in loop["sensor_attack"]])
        forged = np.array([self._input("residual", FREE if h else NOTHING) for (h,) in held])
        d, wanted = (
            _floats([self._input(name, each) for each in loop.get(name, usual)]).reshape(-1, _WIDTH)
            for name, usual in (("disturbance", []), ("setpoint", [NOTHING] * m))
        )
        honest, estimate = C @ e + v + _floats(loop.get("F", [[]] * m)) @ d, xhat
        if loop["M"] is not None:
            estimate = xhat + _floats(loop["M"]) @ np.where(held, forged, honest)
        command = self._network(estimate) if loop["controller"] else -K @ estimate
        if own:
            error = wanted - C @ xhat - np.where(held, forged, honest)
            command = command + _floats(own["C"]) @ xc + _floats(own["D"]) @ error
        u, push = np.array(list(map(self._unit, command, loop["input_limits"]))), au.copy()
        slow = [each["channel"] for each in rates if each["input"] == "actuator_attack"]
        shrinks = [_holds_zero(x) and j not in slow for j, x in enumerate(loop["actuator_attack"])]
        for j, limits in enumerate(loop["input_limits"]):
            if not shrinks[j]:
                push[j] = self._unit(u[j] + au[j], limits) - u[j]
        honest = honest + D @ push
        r = np.where(held, forged, honest)
        means = [(1 - b) * f + b * r for b, f in zip(betas, means.reshape(-1, m, _WIDTH))]
        self.arguments = range(base, base + len(self._units))
        self.size = self.arguments.stop
        true, driving = own_plant(loop), np.vstack([u + push, d])
        if loop["noise"].keys() & {"J", "input_bound"}:
            driving = driving + self._noise("J", "input_bound", len(driving))
        true_A, true_B, true_E = (_floats(true[name]) for name in "ABE")
        moved = np.hstack([true_B, true_E]) @ driving - B @ u + (true_A - A) @ xhat
        after = [A @ xhat + B @ u + L @ r, true_A @ e + moved + w - L @ r]
        if len(xc):
            error, windup = wanted - C @ xhat - D @ u - r, u - command
            after.append(sum(_floats(own[k]) @ t for k, t in zip("ABE", (xc, error, windup))))
        if loop["detector"]["kind"] != "none":
            self.signals += [Signal("residual", i, form, FREE) for i, form in enumerate(r)]
        for test, f in zip(bank, filters):
            (form,), rule = _floats(test["D"]) @ r, test["rule"]
            if len(f):
                form = form + _floats(test["C"][0]) @ f
                after.append(_floats(test["A"]) @ f + _floats(test["B"]) @ r)
            most = rule["threshold"] ** (0.5 if "S_inv" in rule else 1)
            self.signals.append(Signal("tested", 0, form, (-most, most)))
        named = {"actuator_attack": au, "sensor_attack": r - honest}
        named |= {"disturbance": d, "setpoint": wanted}
        now = [named[each["input"]][each["channel"]] for each in rates]
        self.update = np.vstack([*after, *means, *now, *(argument for argument, _ in self._units)])
        self._watch("injection", r - honest, loop["sensor_attack"])
        self._watch("reading", C @ xhat + D @ u + r, loop["output_limits"])
        triples = zip(loop["input_limits"], loop["actuator_attack"], shrinks)
        applied = [limits if each != NOTHING and may else FREE for limits, each, may in triples]
        self._watch("applied", u + au, applied)
        if envelope:
            watched = _floats(envelope["rows"]) @ np.vstack([r, *means])
            self._watch("envelope", watched, envelope["ranges"])
        for each in loop.get("durations", ()):
            name, i = each["input"], each["channel"]
            self.signals.append(Signal("duration", each["steps"], named[name][i], loop[name][i]))
        for each, change in zip(rates, np.reshape(now, last.shape) - last):
            self.signals.append(Signal("rate", 0, change, (-each["most"], each["most"])))
        self.gates = 0 if linear else len(self._units)
        for argument, result in self._units[: self.gates]:
            self.signals.append(Signal("argument", result, argument, FREE))
        self._forms = _floats([each.form for each in self.signals]).reshape(-1, _WIDTH)
        self._unlimited = [j for j, (role, _) in self.inputs.items() if role == "residual"]

    def _input(self, role, limits):
        form = np.zeros(_WIDTH)
        if limits != NOTHING:
            form[place := self._base + len(self.inputs)] = 1
            self.inputs[place] = role, limits
        return form

    def _noise(self, factor, bound, count):
        noise = self.loop["noise"]
        if noise["mode"] == "gaussian":
            return _floats(noise[factor]) * self._input("noise", (-noise["kappa"], noise["kappa"]))
        return np.array([self._input("noise", (-b, b)) for b in noise.get(bound, [0] * count)])

    def _unit(self, argument, limits):
        if limits == FREE:
            return argument
        self._units.append((argument, self._base + len(self.inputs)))
        return argument if self._linear else self._input("gate", limits)

    def _network(self, values):
        one = self._input("one", (1, 1))
        for layer in self.loop["controller"]["layers"]:
            arguments = _floats(layer["weight"]) @ values + np.outer(_floats(layer["bias"]), one)
            values = np.array(list(map(self._unit, arguments, layer["limits"])))
        return values

    def _watch(self, role, forms, ranges):
        named = {each["sensor"] for each in self.loop["authentication"] if role == "injection"}
        for i, (form, limits) in enumerate(zip(forms, ranges)):
            if (limits != FREE or i in named) and (form.any() or not _holds_zero(limits)):
                self.signals.append(Signal(role, i, form, limits))

    def gain(self):
        """Rules by which each attacked sensor's first signal cancels its residual, as a file has
        them. The other signals keep their given numbers."""
        users = {j: np.flatnonzero(self._forms[:, j]) for j in self._unlimited}
        ruled = {int(each[0]): j for j, each in users.items() if len(each)}
        free = [i for i in range(len(self.signals)) if i not in ruled]
        gain = []
        for i, j in ruled.items():
            form = np.concatenate([self.update[:, j], -self._forms[free, j]]) / self._forms[i, j]
            exact = [Fraction(c).limit_denominator(1000) for c in form]
            gain.append([i, [[k, c] for k, c in enumerate(exact) if c]])
        return gain

    def draw(self, rng, row, steps, phase, origin, slopes):
        """Random multipliers for each step and for the initial limits, and roughly their bound.

        `origin` has the ranges of s_0 for a stride, and is None for the loop's own start. A gate
        is replaced by a line with one of the `slopes`.
        """
        p, given, total = _floats(row), [], 0.0
        kicked = None if p.any() else steps - 1
        for k in reversed(range(steps)):
            authentic = authentic_sensors(self.loop["authentication"], phase, k)
            z, c = self._step(rng, p @ self.update, k, k == kicked, slopes)
            total += self._cost(z, c, authentic, k)
            p = np.concatenate([c[: self._base], np.zeros(len(self.arguments))])
            given.insert(0, z)
        if origin is not None:
            return given, [], total + sum(map(_support, p, origin))
        loop, n = self.loop, len(self.loop["states"])
        on_x, on_error = (
            (p[:n], p[n : 2 * n] - p[:n]) if loop["initial_error"] else (p[n : 2 * n], ())
        )
        start = [rng.choice((0.0, float(on_x[0]), float(on_x[-1]))) for _ in loop["initial_limits"]]
        for z, limit in zip(start, loop["initial_limits"]):
            on_x = on_x - z * _floats(limit["row"])
            total += _support(z, limit["range"])
        on_last = p[self._base - len(loop.get("rates", ())) : self._base]
        return (
            given,
            start,
            total + sum(map(_support, [*on_x, *on_error, *on_last], origin_of(loop))),
        )

    def _step(self, rng, c, step, kick, slopes):
        """One step's multipliers, and the coefficients of (s, d) that they leave."""
        z, forms = [0.0] * len(self.signals), self._forms
        plain = [
            i
            for i, (role, end, _, limits) in enumerate(self.signals[: len(z) - self.gates])
            if not (role == "duration" and limits == FREE and step < end)
        ]

        def add(i, amount):
            z[i] += float(amount)
            c[:] -= amount * forms[i]

        def cancel(j, signals):
            if abs(c[j]) > 1e-12 and (users := [i for i in signals if forms[i, j]]):
                add(i := rng.choice(users), c[j] / forms[i, j])

        if z and (kick or rng.random() < 0.1):
            chosen = rng.choice(plain or range(len(z)))
            add(chosen, rng.choice(SMALL))
            plain = [i for i in plain if i != chosen]
        if plain and rng.random() < 0.3:
            cancel(rng.choice(np.flatnonzero(forms[rng.choice(plain)])), plain)
        for i in reversed(range(len(z) - self.gates, len(z))):
            add(i, -c[self.signals[i].channel] * rng.choice(slopes))
        for i in reversed(plain):
            role = self.signals[i].role
            if role == "rate" and step and rng.random() < 0.25:
                add(i, rng.choice(SMALL))  # which may cancel the input of the step before
            elif (role == "duration" or (role == "rate" and step)) and rng.random() < 0.7:
                cancel(np.flatnonzero(forms[i])[-1], [i])
        for j in self._unlimited:
            cancel(j, plain)
        return z, c

    def _cost(self, z, c, authentic, step):
        """Leaves out the gates, whose cost depends on what is known of their arguments."""
        total = sum(
            _support(c[j], each) for j, (role, each) in self.inputs.items() if role != "gate"
        )
        for multiplier, (role, channel, _, limits) in zip(z, self.signals):
            if role == "residual":
                total += abs(multiplier) * math.sqrt(self.loop["detector"]["threshold"])
            elif role == "duration":
                total += _support(multiplier, limits if step < channel else NOTHING)
            elif role != "argument" and not (role == "injection" and channel in authentic):
                total += _support(multiplier, limits)
        return total
