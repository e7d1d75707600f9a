"""The plant of a model file: its channels' names, and its discrete matrices."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from ..errors import InputError
from ..size_limits import MAX_NAME
from ..values import ExactMatrix, doubles, positive
from .expressions import Parameters
from .realisation import realise
from .sampling import SampledPlant
from .schema import ModelFile, PlantTable
from .signals import read_lines
from .stability import integrator_advice, integrators


class Plant:
    """x+ = A x + B u + E d and y = C x + D u + F d, for commanded inputs u and disturbances d.

    The first `own` states are the plant's, of which the user named the first `declared`.
    """

    def __init__(self, file: ModelFile) -> None:
        table, self.parameters = file.plant, Parameters(file.parameters)
        self.dt, self.continuous = _sampling_time(table), table.time == "continuous"
        real = realise(table, self.parameters)
        self.declared = 0 if real.owners else len(real.A)
        named = (
            () if real.owners else read_names(table.states, "states", "x", len(real.A), "row of A")
        )
        per = ("column of num", "row of num") if real.owners else ("column of B", "row of C")
        channels = read_names(table.inputs, "inputs", "u", real.inputs, per[0])
        self.outputs = read_names(table.outputs, "outputs", "y", len(real.C), per[1])
        for name in (name for name in channels if name in self.outputs):
            raise InputError(
                f"plant.outputs: duplicate name '{name}', which is also an input's. "
                "Rename one, so that [attack] and [limits] can tell them apart."
            )
        self.loads = read_lines(
            file.disturbance, "disturbance", channels, "one of the plant's inputs"
        )
        self.disturbances = tuple(self.loads)
        self.inputs = tuple(name for name in channels if name not in self.loads)
        if not channels:
            _refuse_what_needs_inputs(file, bool(self.parameters.ranged))
        elif not self.inputs:
            raise InputError(
                "disturbance: names every input. Leave one for the controller to command."
            )
        driven = (*self.inputs, *self.disturbances)
        self.order = [channels.index(name) for name in driven]
        drifts = {driven.index(name): line.drift for name, line in self.loads.items() if line.drift}
        sampled = SampledPlant(
            real,
            self.parameters,
            self.dt,
            self.continuous,
            self.order,
            table.output_delay,
            list(drifts),
        )
        self.own, self.family, self.estimated = sampled.own, sampled.family, sampled.estimated
        self.notes = [
            f"the unstable pole at z = {z:.6g} is shared or cancelled in num and den, so one copy "
            "of it is left out"
            for z in sampled.cancelled
            if abs(z) > 1 + 1e-4
        ]
        self.shared_pole_advice = (
            " With ranges, entries of num and den that share such a pole each keep a copy of it: "
            "give the plant as A, B and C."
            if real.owners and self.family and len(real.routes) > 1
            else ""
        )
        ours = [f"{self.outputs[i]} part {k + 1}" for k, i in enumerate(real.owners or ())]
        ours += [f"{driven[j]}[k-{k}]" for j, k in sampled.past_inputs]
        ours += [f"{self.outputs[i]}[k-{k}]" for i, k in sampled.past_outputs]
        ours += [f"{driven[j]} estimate" for j in drifts]
        states = (*named, *(_unused(name, named) for name in ours))
        self.states = tuple(states[i] for i in sampled.kept)

        n, p = sampled.size, len(self.inputs)
        parts = (slice(n), slice(n, n + p), slice(n + p, None))
        exact = {
            key: tuple(row[part] for row in rows)
            for keys, rows in (("ABE", sampled.step), ("CDF", sampled.read))
            for key, part in zip(keys, parts)
        }
        self.A, self.B, self.E, self.C, self.D, self.F = (doubles(exact[key]) for key in "ABECDF")
        self.drift = None
        if drifts:
            self.drift = np.zeros((n, n))
            self.drift[self.estimated, self.estimated] = list(map(float, drifts.values()))

        self._own_A = sampled.nominal(real.A)
        self._own_B = tuple(zip(*sampled.nominal([each.column for each in real.routes])))
        direct = [[Fraction(0)] * len(driven) for _ in real.C]
        for route in real.routes:
            for row, entry in zip(direct, route.direct):
                row[self.order.index(route.input)] += entry
        self.static = real.C, tuple(map(tuple, direct))
        """C and [D F] with the delays left out, which give the outputs at rest."""
        kept = "CDF" if self.continuous else "ABCDEF"
        self.typed: dict[str, ExactMatrix] = {
            k: exact[k] for k in kept if k in "ABCD" or self.loads
        }
        if self.continuous:
            self.typed |= {"A_continuous": self._own_A, "B_continuous": self._own_B}
        if sampled.past_inputs:
            self.typed["delay"] = sampled.nominal([[each.delay for each in real.routes]])
        if drifts:
            self.typed["drift"] = (tuple(drifts.values()),)

    def integrators(self) -> Iterator[tuple[int, list[int]]]:
        """Each declared state that only adds up some outputs, with those."""
        if self.declared and self.inputs:
            p = len(self.inputs)
            A, B, C, D = map(doubles, (self._own_A, self._own_B, *self.static))
            yield from integrators(A, B[:, self.order[:p]], C, D[:, :p], self.continuous)

    def refuse_hidden_integrator(self) -> None:
        """No observer can follow a sum that no sensor reads."""
        for i, outputs in self.integrators():
            if not self.C[:, i].any():
                name, summed = self.states[i], [self.outputs[j] for j in outputs]
                raise InputError(
                    f"plant.A: the state {name} only adds up {', '.join(summed)}, and no output "
                    f"sees it, so no observer is stable. {integrator_advice(name, summed)}."
                )


def _refuse_what_needs_inputs(file: ModelFile, ranged: bool) -> None:
    stated = {
        "controller": file.controller,
        "recovery": file.recovery,
        "noise.input": file.noise.input,
        "noise.input_bound": file.noise.input_bound,
        "parameters": ranged or None,
    }
    for field in (field for field, table in stated.items() if table is not None):
        raise InputError(
            f"{field}: needs a plant with inputs, and this one has inputs = [], which serves for "
            "monitoring alone. Remove it, or give the plant its inputs and B."
        )


def read_name(name: str, field: str) -> str:
    if not name.strip() or not name.isprintable():
        raise InputError(f"{field}: found {name[:40]!r}. Give a name of printable characters.")
    if len(name) > MAX_NAME:
        raise InputError(f"{field}: a name has over {MAX_NAME} characters. Shorten it.")
    return name


def read_names(
    given: list[str] | None, key: str, letter: str, count: int, per: str
) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{i + 1}" for i in range(count))
    field = f"plant.{key}"
    if len(given) != count:
        raise InputError(
            f"{field}: wanted a list of {count}, found {len(given)}. Give one name for each {per}."
        )
    for i, name in enumerate(given):
        if read_name(name, field) in given[:i]:
            raise InputError(f"{field}: duplicate name '{name}'. Give each its own.")
    return tuple(given)


def _unused(name: str, taken: Sequence[str]) -> str:
    return _unused(f"{name}'", taken) if name in taken else name


def _sampling_time(plant: PlantTable) -> Fraction:
    if plant.dt is not None:
        return positive(plant.dt, "plant.dt")
    if plant.time == "continuous":
        raise InputError("plant.dt: missing. Add the time between samples of the continuous plant.")
    return Fraction(1)
