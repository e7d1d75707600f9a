"""A batch of runs with the attacker, the detector and the recovery controller in the loop.

A step has two halves. `advance` takes the attacker's and the controller's actions, and steps the
loop with the simulator's own `Stepper`. `judge` takes the detector's choice on the reading that
came of it. Views and actions are in the model's units; `Spaces` has their sizes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..adaptive import BETAS, MAX_WINDOW, Judgement, Memory, seen_filters
from ..detectors import Detector
from ..errors import InputError
from ..linalg import Array
from ..model import Model
from .batch import Override
from .interpreter import Box
from .outside import OUTSIDE, Restraint, Wander
from .run import NoiseMode, draw_noise, draw_process_noise
from .shield import Shield
from .stepper import Flags, Step, Stepper
from .supervisor import Supervisor, recovery_of, state_sizes
from .variants import plant_matrix, require_controller, some_plants

FILTER_ALARM = 3.0
"""A filter's output is scaled so that the shield alarms at this size."""


class Space(NamedTuple):
    """An agent's view is about `view` in size, and its action lies between `low` and `high`."""

    view: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Spaces:
    """
    attacker    sees x, xhat, the last u, y and r, the residual's default running means, q's sum
                over the window's last steps but one (with a bank of detectors, the statistic
                of the test that is nearest an alarm), the threshold, the window and the step;
                picks the residual of each sensor that it holds, in standard deviations, and then
                the injection on each actuator that it holds
    detector    sees r, y, its running means and its shield's filters; picks the threshold and the
                window
    controller  sees the trusted estimate; picks the input
    """

    attacker: Space
    detector: Space
    controller: Space
    sensors: list[int]
    actuators: list[int]
    deviation: Array
    """Each residual's standard deviation."""

    @staticmethod
    def of(
        model: Model,
        steps: int,
        betas: tuple[float, ...] = BETAS,
        shield: tuple[Detector, ...] = (),
    ) -> "Spaces":
        require_controller(model)
        if model.S is None:
            raise InputError(
                f"{model.source}: noise: missing, and the agents need the residual's covariance. "
                "Add the covariances process and sensor."
            )
        sensors, actuators = (
            [i for i, (low, high) in enumerate(ranges) if low or high]
            for ranges in (model.sensor_attack, model.actuator_attack)
        )
        pushes = Box([model.actuator_attack[j] for j in actuators])
        for j, low, high in zip(actuators, pushes.low, pushes.high):
            if np.isinf([low, high]).any():
                raise InputError(
                    f"{model.source}: attack.{model.inputs[j]}: found an open range, and a trained "
                    "attacker scales its injection to that range. Give both ends."
                )
        deviation, states, inputs = (
            np.sqrt(np.diag(model.S)),
            state_sizes(model),
            Box(recovery_of(model).inputs),
        )
        readings = np.maximum(np.abs(model.C) @ states, deviation)
        top = float(chdtri(MAX_WINDOW * len(deviation), 1e-3))
        level = float(model.detector.threshold) if model.detector else top
        widest = np.full(len(sensors), np.sqrt(level + float(getattr(model.detector, "bias", 0))))
        if model.bank:
            widest = _widest(model, deviation, readings)[sensors]

        def means(rates: tuple[float, ...]) -> list[Array]:
            return [deviation * np.sqrt(beta / (2 - beta)) for beta in rates]

        filters = [float(each.threshold) / FILTER_ALARM for each in seen_filters(shield)]
        efforts = np.maximum(np.maximum(-inputs.low, inputs.high), 1e-300)
        view = [states, states, efforts, readings, 2 * deviation, *[2 * deviation] * len(BETAS)]
        return Spaces(
            attacker=Space(
                np.concatenate([*view, [level, level, MAX_WINDOW, steps]]),
                np.concatenate([-widest, pushes.low]),
                np.concatenate([widest, pushes.high]),
            ),
            detector=Space(
                np.concatenate([deviation, readings, *means(betas), filters]),
                np.array([0.0, 1.0]),
                np.array([top, MAX_WINDOW]),
            ),
            controller=Space(states, inputs.low, inputs.high),
            sensors=sensors,
            actuators=actuators,
            deviation=deviation,
        )


class Arena:
    """`steps` is the length of an episode, which only scales the attacker's clock.

    Without `recovery`, alarms change nothing in the loop, as in the simulator. Each run draws its
    own disturbances, set-points and plant, within the model's ranges. `shield` is the adaptive
    detector's: its filters are in that detector's view, and its alarms in that detector's verdict.
    """

    def __init__(
        self,
        model: Model,
        runs: int,
        rng: np.random.Generator,
        *,
        steps: int = 100,
        noise: NoiseMode = "gaussian",
        betas: tuple[float, ...] = BETAS,
        max_window: int = MAX_WINDOW,
        recovery: bool = False,
        shield: tuple[Detector, ...] = (),
    ) -> None:
        self.model, self.runs, self.rng = model, runs, rng
        self.noise: NoiseMode = noise
        self.spaces = Spaces.of(model, steps, betas, shield)
        n, p, m = len(model.states), len(model.inputs), len(model.outputs)
        self.loop = Stepper(model, np.zeros((runs, n)), np.zeros((runs, 1)))
        self.memory = Memory(model.S_inv, betas, max_window, runs)
        self.shield = Shield(model, shield, runs) if shield else None
        self.supervisor = Supervisor(model, runs) if recovery else None
        self._window = int(getattr(model.detector, "window", 1))
        self._threshold = (
            float(model.detector.threshold)
            if model.detector
            else float(self.spaces.detector.high[0])
        )
        self._own = Memory(model.S_inv, BETAS, max(self._window, max_window), runs)
        self._readings, self._forgeries = Box(model.output_limits), Box(model.sensor_attack)
        self._faces, self._levels, self._widths = _faces(model)
        self._last = np.zeros((runs, p + 2 * m))
        self._setting = np.zeros((runs, 2))
        self._phases = np.zeros((runs, len(model.authentication)), dtype=int)
        self._outside = {
            name: Wander(model, name, runs) for name in OUTSIDE if getattr(model, name)
        }
        self._restraints = [Restraint(model, f"{s}_attack", runs) for s in ("sensor", "actuator")]
        self._ways_in = plant_matrix(model)[:, n:]
        self._mismatches = some_plants(model) - plant_matrix(model) if model.family else None
        self._plants = np.zeros(runs, dtype=int)
        self._nearest = np.zeros(runs)
        self.time = np.zeros(runs, dtype=int)
        self.detector_view = np.zeros((runs, len(self.spaces.detector.view)))
        self.step: Step | None = None
        """The signals of the last step."""
        self.inputs: dict[str, Array] = {}
        """What the simulator needs to repeat the last step: the injections, w and v, and any
        disturbance and set-point. w includes how the run's plant differs from the model's."""
        self.reset(np.ones(runs, dtype=bool))

    def reset(self, runs: Flags, x0: Array | None = None, xhat0: Array | None = None) -> None:
        """Start the marked runs afresh, by default anywhere in the model's initial set."""
        model = self.model
        if x0 is None:
            x0 = self._anywhere(Box(model.initial))
        if xhat0 is None:
            error = model.initial_error
            xhat0 = x0 - self._anywhere(Box(error)) if error else np.zeros_like(x0)
        self.loop.reset(runs, x0, xhat0)
        for each in (self.memory, self.shield, self._own, self.supervisor, *self._restraints):
            if each:
                each.reset(runs)
        self._last[runs], self.time[runs], self.detector_view[runs] = 0, 0, 0
        self._nearest[runs] = 0
        for wander in self._outside.values():
            wander.reset(runs, self.rng)
        if self._mismatches is not None:
            self._plants[runs] = self.rng.integers(len(self._mismatches), size=int(runs.sum()))
        self._setting[runs] = self._threshold, self._window
        for i, schedule in enumerate(model.authentication):
            self._phases[runs, i] = self.rng.integers(schedule.period, size=int(runs.sum()))

    def attacker_view(self) -> Array:
        window = self._setting[:, 1].astype(int)
        used = np.where(window > 1, self._own.sums[np.arange(self.runs), window - 2], 0.0)
        used = self._nearest if self.model.bank else used
        means = self._own.means.reshape(self.runs, -1)
        return np.column_stack(
            [self.loop.x, self.loop.xhat, self._last, means, used, self._setting, self.time]
        )

    def controller_view(self) -> Array:
        return self.supervisor.estimate.copy() if self.supervisor else self.loop.xhat.copy()

    def advance(
        self,
        attack: Array | None = None,
        attacked: Flags | None = None,
        control: Array | None = None,
    ) -> Step:
        """Step the loop. `attack` counts where `attacked` (default: everywhere); `control` counts
        where the recovery controller is in charge."""
        model, loop, supervisor = self.model, self.loop, self.supervisor
        w, n = draw_process_noise(model, self.noise, self.rng, (self.runs,))
        w = w + n @ self._ways_in.T if model.input_noise else w
        v = draw_noise(model, "sensor", self.noise, self.rng, (self.runs,))
        outside = {name: wander.step(self.rng) for name, wander in self._outside.items()}
        override = None
        if supervisor and supervisor.suspicious.any():
            override = supervisor.suspicious, supervisor.command(control)
        ay, au = np.zeros_like(v), np.zeros((self.runs, len(model.inputs)))
        if attack is not None:
            ay, au = self._injections(attack, attacked, {"v": v, **outside}, override)
            if attacked is not None:
                ay, au = ay * attacked[:, None], au * attacked[:, None]
        x, before = loop.x, loop.xhat
        self.step = step = loop.step(
            sensor_attack=ay, actuator_attack=au, w=w, v=v, override=override, inputs=outside
        )
        if self._mismatches is not None:
            driving = np.hstack([step.ua, outside.get("disturbance", n[:, :0])]) + n
            gap = np.einsum("rij,rj->ri", self._mismatches[self._plants], np.hstack([x, driving]))
            loop.x, w = loop.x + gap, w + gap
        self.inputs = {"sensor_attack": ay, "actuator_attack": au, "w": w, "v": v, **outside}
        if model.bank:
            shares = [each.statistic / each.threshold for each in loop.batch.monitor.verdicts]
            self._nearest = self._threshold * np.max(shares, axis=0)
        if supervisor:
            supervisor.record(before, step.u, step.y)
        self.detector_view = self.memory.observe(step.r, step.y)
        if self.shield:
            self.detector_view = np.hstack([self.detector_view, self.shield.observe(step.r)])
        self._own.observe(step.r, step.y)
        self._last = np.concatenate([step.u, step.y, step.r], axis=1)
        self.time += 1
        return step

    def judge(self, choice: Array | None = None, adaptive: Flags | None = None) -> Judgement:
        """The verdict on the last step: by `choice` where `adaptive` (default: everywhere), and
        by the model's own detector elsewhere, or if there is no choice."""
        assert self.step, "there is no reading to judge yet"
        settings = (np.full(self.runs, float(each)) for each in (self._threshold, self._window))
        statistic = self._nearest if self.model.bank else self.step.statistic
        verdict = Judgement(self.step.alarm, statistic, *settings)
        if choice is not None:
            chosen = self.memory.judge(choice)
            alarm = chosen.alarm | self._readings.excludes(self.step.y)
            chosen = chosen._replace(alarm=alarm | self.shield.alarm if self.shield else alarm)
            where = True if adaptive is None else adaptive
            verdict = Judgement(*(np.where(where, *pair) for pair in zip(chosen, verdict)))
        self._setting = np.column_stack([verdict.threshold, verdict.window])
        if self.supervisor:
            self.supervisor.react(verdict.alarm)
        return verdict

    def excursion(self, x: Array | None = None) -> Array:
        """How far out each state is: 0 at the origin, and above 1 outside the safe set."""
        x = self.loop.x if x is None else x
        return 1 + ((x @ self._faces.T - self._levels) / self._widths).max(axis=-1)

    def _injections(
        self,
        attack: Array,
        attacked: Flags | None,
        given: dict[str, Array],
        override: Override | None,
    ) -> tuple[Array, Array]:
        """Turn the residuals that the attacker wants into injections, as far as it is able."""
        model, spaces, loop = self.model, self.spaces, self.loop
        held = len(spaces.sensors)
        au = np.zeros((self.runs, len(model.inputs)))
        au[:, spaces.actuators] = np.clip(
            attack[:, held:], spaces.attacker.low[held:], spaces.attacker.high[held:]
        )
        forging, pushing = self._restraints
        au = pushing(au, attacked)
        given = {**given, "sensor_attack": np.zeros_like(given["v"]), "actuator_attack": au}
        honest = loop.batch.signals(given, ("r",), override)["r"]
        ay = np.zeros_like(honest)
        ay[:, spaces.sensors] = (
            attack[:, :held] * spaces.deviation[spaces.sensors] - honest[:, spaces.sensors]
        )
        for i, (sensor, steps, period) in enumerate(model.authentication):
            place = (self.time + self._phases[:, i]) % period
            ay[:, sensor] *= place >= steps
            if (rate := forging.rate[sensor]) < np.inf:  # it must be back at 0 in time
                ay[:, sensor] = ay[:, sensor].clip(rate * (place - period), rate * (period - place))
        return forging(self._forgeries.clip(ay), attacked), au

    def _anywhere(self, box: Box) -> Array:
        sizes = self.spaces.controller.view
        low = np.where(np.isinf(box.low), np.minimum(box.high, 0) - sizes, box.low)
        high = np.where(np.isinf(box.high), np.maximum(box.low, 0) + sizes, box.high)
        return self.rng.uniform(low, high, (self.runs, len(sizes)))


def _widest(model: Model, deviation: Array, readings: Array) -> Array:
    """For each sensor, about the largest residual that passes every test for one step, in standard
    deviations. Where no test reads it, that is a reading's usual size."""
    widest = np.full(len(deviation), np.inf)
    whole = model.whole_residual_rule
    for rule, D, *_ in (*model.bank, *(whole.tests(model.S, len(deviation)) if whole else ())):
        level = float(rule.threshold) + float(getattr(rule, "bias", 0))
        gains = np.abs(np.array(D, dtype=float)).max(axis=0)
        with np.errstate(divide="ignore"):
            most = level / (gains * deviation) if rule.scalar else np.sqrt(level) / gains
        widest = np.minimum(widest, most)
    return np.where(np.isinf(widest), readings / deviation, widest)


def _faces(model: Model) -> tuple[Array, Array, Array]:
    """The safe set as rows . x <= levels, with each face's distance from the origin or a scale."""
    limits = [*zip(np.eye(len(model.states)), model.safe)]
    limits += [(np.array(row, dtype=float), allowed) for _, row, allowed in model.constraints]
    faces = [
        (sign * row, sign * float(end))
        for row, allowed in limits
        for sign, end in zip((-1, 1), allowed)
        if np.isfinite(float(end))
    ]
    if not faces:
        raise InputError(
            f"{model.source}: safe: found no limit. Add the range of a state to [safe]."
        )
    rows, levels = (np.array(each) for each in zip(*faces))
    return rows, levels, np.where(levels > 0, levels, np.abs(rows) @ state_sizes(model))
