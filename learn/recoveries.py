"""Episodes of recovery, on the model's guard: the failover, or the paper's supervisor."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..models import Detector, Model, NoiseMode
from ..models.linalg import Array, factor
from ..models.simulation.arena import Arena, Spaces
from ..models.simulation.failover import failover_of, fails_over
from ..models.simulation.guarded import FailoverLoop
from ..models.simulation.interpreter import Box
from ..models.simulation.stepper import Flags
from ..models.simulation.supervisor import recovery_of, state_sizes, trusted_covariance
from ..models.simulation.variants import undetected, undisturbed
from ..verify.seeds.scripts import push_from_rest
from .alarm_starts import Starts, last_steps, starts_at, true_state
from .attack_trials import start_at_rest

Rng = np.random.Generator
Controller = Callable[[Array], Array]
"""From the trusted estimate to the input."""

_DISPLACED = 1.1
"""A takeover comes when the noise-free state is outside this multiple of the preferred region."""
_DRAWS = 4
"""Starts drawn for each one that is kept."""


class Record(NamedTuple):
    """A batch of recoveries. The arrays are [step][run][entry], from the takeover or the alarm."""

    x: Array
    """With the state after the last step."""
    view: Array
    """The trusted estimate."""
    u: Array
    safe: Flags
    """For each run: whether it never left the safe set."""
    weights: Array
    """How many runs each stands for."""

    def thinned(self, kept: Flags, rng: Rng, count: int) -> "Record":
        """At most `count` of the `kept` runs, and as many of the others, to stand for them all."""
        groups = [rng.permutation(np.flatnonzero(each)) for each in (kept, ~kept)]
        runs = np.concatenate([each[:count] for each in groups])
        weights = np.where(kept[runs], *(max(len(each) / count, 1) for each in groups))
        return Record(
            self.x[:, runs], self.view[:, runs], self.u[:, runs], self.safe[runs], weights
        )


def _record(states: list[Array], steps: list[tuple[Array, Array]], safe: Flags) -> Record:
    view, u = map(np.array, zip(*steps))
    return Record(np.array(states), view, u, safe, np.ones(len(safe)))


class Recoveries:
    """`attacked` episodes are those that `evaluate` measures. `varied` ones start more widely.

    With no controller there is no takeover. A `dither` [step][run][input] is added to its output.
    """

    def __init__(self, model: Model, noise: NoiseMode) -> None:
        assert model.preferred
        self.model, self.case, self.region = model, recovery_of(model), Box(model.preferred)
        self.noise: NoiseMode = noise
        self.length, self.inputs = self.case.length, Box(self.case.inputs)
        self._spaces = Spaces.of(model, self.length)

    def attacked(
        self, controller: Controller | None, rng: Rng, runs: int, dither: Array | None = None
    ) -> Record:
        raise NotImplementedError

    def varied(
        self, controller: Controller, rng: Rng, runs: int, dither: Array | None = None
    ) -> Record:
        raise NotImplementedError

    @property
    def takeover(self) -> int | None:
        """The step of the attack at which the attacked episodes begin, if they share one."""
        return None

    def anywhere(self, rng: Rng, count: int) -> Array:
        sizes, safe = state_sizes(self.model), Box(self.model.safe)
        return 0.7 * rng.uniform(safe.clip(-sizes), safe.clip(sizes), (count, len(sizes)))

    def _loud(self, rng: Rng, runs: int) -> Array:
        """Actions with each held actuator at an end of its range. Half of them turn once."""
        space, steps = self._spaces.attacker, np.arange(self.length)[:, None, None]
        shape = runs, len(space.low)
        high = (rng.random(shape) < 0.5) ^ (steps > rng.integers(2 * self.length, size=shape))
        on_actuator = np.arange(shape[1]) >= len(self._spaces.sensors)
        return np.where(high, space.high, space.low) * on_actuator


class Takeovers(Recoveries):
    """Under the supervisor, after a full-strength stealthy attack from rest, which goes on."""

    def __init__(self, model: Model, noise: NoiseMode) -> None:
        super().__init__(model, noise)
        self._limited = replace(model, input_limits=self.case.inputs, recovery=self.case)
        self.pools: list[Array] = []
        """States from which some of the varied episodes start."""

    @cached_property
    def attack(self) -> tuple[Array, Array]:
        """The attacker's actions, which end `length` steps after the takeover; and x at that
        takeover with no noise. It is at `alarm_step`, or later if no attack has left the preferred
        region by then."""
        model, step = self.model, self.case.alarm_step
        first = self._played(model, step, step + self.length)
        found, outward = first, replace(model, safe=model.preferred, constraints=())
        last = max(step, model.horizon or 0)
        while not self.region.excludes(found[1] / _DISPLACED):
            if step > last:
                return first
            found = self._played(outward, step, step)
            step = min(2 * step, last) + (step in (0, last))
        return found

    @property
    def takeover(self) -> int:
        return len(self.attack[0]) - self.length

    def attacked(
        self, controller: Controller | None, rng: Rng, runs: int, dither: Array | None = None
    ) -> Record:
        arena = Arena(self._limited, runs, rng, noise=self.noise, recovery=True)
        start_at_rest(arena)
        actions, safe = self.attack[0][:, None].repeat(runs, axis=1), ~arena.loop.unsafe()
        for action in actions[: self.takeover]:
            arena.advance(action)
            safe &= ~arena.loop.unsafe()
        return self._recover(arena, controller, actions[self.takeover :], dither, safe)

    def varied(
        self, controller: Controller, rng: Rng, runs: int, dither: Array | None = None
    ) -> Record:
        estimate = self.anywhere(rng, runs)
        for pool in filter(len, self.pools):
            drawn = pool[rng.integers(len(pool), size=runs)]
            estimate = np.where(rng.random((runs, 1)) < 0.3, drawn, estimate)
        error, everyone = factor(trusted_covariance(self.model)), np.ones(runs, dtype=bool)
        arena = Arena(self._limited, runs, rng, noise=self.noise, recovery=True)
        arena.reset(everyone, estimate + rng.standard_normal((runs, error.shape[1])) @ error.T)
        assert arena.supervisor
        arena.supervisor.take_over(everyone, estimate)
        return self._recover(arena, controller, self._loud(rng, runs), dither, everyone)

    def _played(self, aimed: Model, step: int, until: int) -> tuple[Array, Array]:
        """For a takeover at `step`, of the push that is furthest out at `until`."""
        script, width = until and push_from_rest(aimed, until), len(self._spaces.attacker.low)
        actions = script.actions if script else np.zeros((1, width))
        actions = np.vstack([actions, np.tile(actions.mean(axis=0), (step + self.length, 1))])
        arena = Arena(undisturbed(self._limited), 1, np.random.default_rng(0), noise="none")
        start_at_rest(arena)
        for action in actions[:step]:
            arena.advance(action[None])
        return actions[: step + self.length], arena.loop.x[0]

    def _recover(
        self,
        arena: Arena,
        controller: Controller | None,
        actions: Array,
        dither: Array | None,
        safe: Flags,
    ) -> Record:
        supervisor, everyone = arena.supervisor, np.ones(arena.runs, dtype=bool)
        assert supervisor
        states, steps = [arena.loop.x], []
        for k, action in enumerate(actions):
            if controller:
                # The alarm stays on, so that the sensors stay suspect while the attack lasts.
                supervisor.react(everyone)
                if not k:
                    supervisor.take_over(everyone, supervisor.estimate)
            view = arena.controller_view()
            control = (
                controller(view) + (0 if dither is None else dither[k]) if controller else None
            )
            steps.append((view, arena.advance(action, control=control).u))
            states.append(arena.loop.x)
            safe = safe & ~arena.loop.unsafe()
        return _record(states, steps, safe)


class _Socket:
    """Stands for a network in the failover's diagram, and notes what it is shown."""

    def __init__(self, model: Model) -> None:
        self.outputs, self.view = len(model.inputs), np.zeros(0)
        self.controller: Controller = np.zeros_like
        self.dither: Array | float = 0.0

    def __call__(self, view: Array, deployed: bool = False) -> Array:
        self.view = view
        return self.controller(view) + self.dither


class Failovers(Recoveries):
    """Under the failover, from where attacks that these detectors miss can be by the horizon. The
    attack goes on at full strength on the channels that are not secured."""

    def __init__(
        self, model: Model, noise: NoiseMode, detectors: Sequence[Detector], horizon: int
    ) -> None:
        super().__init__(model, noise)
        self.failover, self._detectors, self._horizon = failover_of(model), detectors, horizon
        self._bare, self._socket = undetected(model), _Socket(model)
        self._loops: dict[int, FailoverLoop] = {}

    @cached_property
    def starts(self) -> list[Starts]:
        """With no noise."""
        return starts_at(self.model, self._detectors, last_steps(self._horizon))

    def attacked(
        self, controller: Controller | None, rng: Rng, runs: int, dither: Array | None = None
    ) -> Record:
        # The alarm is about as likely at one step as at another.
        spans = np.diff([-1, *(each.step for each in self.starts)])
        counts = np.ceil(_DRAWS * runs * spans / spans.sum()).astype(int).tolist()
        drawn = [each.reached(rng, count) for each, count in zip(self.starts, counts)]
        return self._recover(controller, rng, runs, drawn, dither)

    def varied(
        self, controller: Controller, rng: Rng, runs: int, dither: Array | None = None
    ) -> Record:
        drawn = [each.boxed(rng, runs) for each in (*self.starts, *self._noisy_starts)]
        return self._recover(controller, rng, runs, drawn, dither)

    def inside_safe(self, points: Array) -> Flags:
        """Elsewhere the claim has failed before any alarm."""
        x, limits = true_state(points, self.model), self.model.constraints
        rows = np.array([each.row for each in limits], float).reshape(-1, x.shape[-1])
        return ~(
            Box(self.model.safe).excludes(x) | Box([e.range for e in limits]).excludes(x @ rows.T)
        )

    @cached_property
    def _noisy_starts(self) -> list[Starts]:
        if not (self.model.process_bound and self.model.sensor_bound):
            return []
        return starts_at(self.model, self._detectors, last_steps(self._horizon)[-2:], "bounded")

    def _chosen(self, rng: Rng, runs: int, drawn: list[Array]) -> Array:
        """Of the safe points, those outside the preferred region if there are any."""
        n, own = len(self.model.states), self.model.compensator
        size = 2 * n + (len(own.A) if own else 0)
        points = np.vstack([np.zeros((0, size)), *drawn])
        if not len(points := points[self.inside_safe(points)]):
            # Nothing bounds the attack, so the estimate says nothing of the state.
            points = np.zeros((_DRAWS * runs, size))
            points[:, n : 2 * n] = self.anywhere(rng, len(points))
        away = self.region.excludes(true_state(points, self.model))
        return rng.choice(points[away] if away.any() else points, runs)

    def _recover(
        self,
        controller: Controller | None,
        rng: Rng,
        runs: int,
        drawn: list[Array],
        dither: Array | None,
    ) -> Record:
        points, n = self._chosen(rng, runs, drawn), len(self.model.states)
        start = {"x": true_state(points, self.model), "xhat": points[:, :n]}
        start |= {"xc": points[:, 2 * n :]} if points.shape[1] > 2 * n else {}
        arena, socket = Arena(self._bare, runs, rng, noise=self.noise), self._socket
        everyone = np.ones(runs, dtype=bool)
        if controller:
            if runs not in self._loops:  # wiring all the stages takes longer than an episode
                network: Any = socket
                self._loops[runs] = FailoverLoop(
                    self._bare, start["x"], start["xhat"], controller=network
                )
            arena.loop, socket.controller = self._loops[runs], controller
            self._loops[runs].fallback.begin(everyone, start)
        arena.loop.batch.reset(everyone, start)
        states, steps, safe = [arena.loop.x], [], ~arena.loop.unsafe()
        for k, action in enumerate(self._loud(rng, runs)):
            socket.view, socket.dither = start["xhat"], 0.0 if dither is None else dither[k]
            u = arena.advance(action).u
            steps.append((socket.view, u))
            states.append(arena.loop.x)
            safe &= ~arena.loop.unsafe()
        return _record(states, steps, safe)


def recoveries_of(
    model: Model, noise: NoiseMode, shield: Sequence[Detector] = (), horizon: int | None = None
) -> Recoveries:
    """`shield` and `horizon` are those of a claim through the alarm. Default: the model's."""
    if not fails_over(model):
        return Takeovers(model, noise)
    return Failovers(model, noise, shield or model.detectors, horizon or model.horizon or 100)
