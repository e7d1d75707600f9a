"""The solver's attacks as scripts that an `Arena` can play under noise.

A script gives each held sensor's residual, not its injection: an injection that was worked out for
one noise sequence raises an alarm under any other.
"""

import math
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ...models import InputError, Model
from ...models.detectors import KINDS
from ...models.linalg import Array
from ...models.simulation.arena import Spaces
from ...models.simulation.interpreter import Box
from ...models.simulation.supervisor import state_sizes
from ...models.simulation.variants import nominal_plant, undisturbed
from ...proofs.kernel.exact import ZERO, Range, decimal
from ...proofs.kernel.loop import Face, Limit, Loop
from ...proofs.kernel.replay import Run
from ...proofs.kernel.rules import Rule
from ..attacks.witness import Inputs, confirmed, float_model, shortened
from ..conic import ConicEngine
from ..conic.solver import one_child
from ..engine import Budget, Decision, Progress
from ..exact_loop import exact_loop
from ..options import DEFAULT_TIMEOUT
from .worst_case import Push, push

if TYPE_CHECKING:
    from ..smt.to_order import Orders

SMT_SHARE = 3 / 8
"""Of the seeds, where the smt engine is asked."""
_SMT_FAILURES = 4
"""After so many, the conic engine finds the rest."""
_HALVINGS = 4


@dataclass(frozen=True, eq=False)
class Script:
    """A noise-free run with no alarm from the model's own detector."""

    x0: Array
    xhat0: Array
    actions: Array
    """[step][action]: the held sensors' residuals in standard deviations, then the held actuators'
    injections."""
    face: tuple[str, int]
    """The limit that it pushes on, and 1 for its upper side or -1 for its lower."""
    engine: str
    from_rest: bool
    crosses: bool
    """The last action, and no earlier one, takes the state out of the safe set."""

    def as_dict(self) -> dict[str, Any]:
        """What a run records of it."""
        return {
            "engine": self.engine,
            "limit": self.face[0],
            "side": "upper" if self.face[1] > 0 else "lower",
            "steps": len(self.actions),
            "from_rest": self.from_rest,
            "crosses": self.crosses,
        }


def solver_scripts(
    model: Model,
    rng: np.random.Generator,
    count: int,
    horizon: int,
    *,
    smt: bool,
    progress: Progress | None = None,
) -> list[Script]:
    """Up to `count` attacks of at most `horizon` steps, the quickest first.

    The others differ in face, start, length and strength, and a third start from rest. Where there
    is no attack, at all or from rest, the hardest push stands in, with `crosses` false. They are
    for the nominal plant, with its disturbances and set-points at rest. Every limit on the search
    is a count, so the scripts are the same on a slow machine.
    """
    model = undisturbed(model)
    if count < 1 or horizon < 1:
        return []
    loop, first = exact_loop(model), soonest(model, horizon)
    scripts, targets = [first] if first else [], _targets(loop, horizon, first)
    least, failures = len(first.actions) if first else horizon, 0
    with one_child(), _orders(loop, horizon) if smt else nullcontext() as orders:
        for turn in range(3 * count if targets else 0):
            if len(scripts) >= count:
                break
            if progress:
                progress("finding attacks", len(scripts), count)
            # The shift keeps the starts from rest off a fixed subset of the faces.
            target = targets[(turn + turn // math.lcm(3, len(targets))) % len(targets)]
            script, rest = None, turn % 3 == 0
            due = sum(each.engine == "smt" for each in scripts) < SMT_SHARE * len(scripts)
            if orders and due and failures < _SMT_FAILURES:
                script = _by_smt(model, loop, orders, rng, *target, least, rest)
                failures += script is None
            if script := script or _varied(model, loop, rng, *target, least, rest):
                scripts.append(script)
    return scripts


@lru_cache(maxsize=8)
def soonest(model: Model, horizon: int) -> Script | None:
    """The quickest attack that doubling and halving the step finds, on the nominal plant.

    Unlike `quickest` it proves nothing, and needs no time limit.
    """
    model = nominal_plant(model)
    loop = exact_loop(model)
    if ConicEngine().decide(loop, 0, Budget()).run:
        raise InputError(
            f"{model.source}: initial: reaches outside the safe set, so there is nothing to "
            "attack. Narrow [initial]."
        )

    def attacks(faces: Iterable[Face], step: int) -> dict[Face, Script]:
        pushes = ((face, push(loop, face, step)) for face in faces)
        runs = ((face, found.run()) for face, found in pushes if found and found.value > face.level)
        scripts = ((face, script_of(model, loop, run, face, "conic")) for face, run in runs if run)
        return {face: script for face, script in scripts if script and script.crosses}

    def length(script: Script) -> int:
        return len(script.actions)

    early, late, found = 0, 0, {}
    with one_child():
        while not found and late < horizon:
            early, late = late, min(max(2 * late, 1), horizon)
            found = attacks(_distinct_faces(loop), late)
        while found and (late := min(map(length, found.values()))) > early + 1:
            if sooner := attacks(found, middle := (early + late) // 2):
                found = sooner
            else:
                early = middle
    return min(found.values(), key=length, default=None)


def hardest(model: Model, step: int) -> Script | None:
    """The push, from the best start, that is furthest out at this step, with all of its steps."""
    model = nominal_plant(model)
    loop = exact_loop(model)
    return _furthest(model, loop, _distinct_faces(loop), step)


@lru_cache(maxsize=8)
def quickest(model: Model, horizon: int) -> Decision:
    """The quickest noise-free attack on the model's own detector, or a proof that there is none.
    With ranges of parameters, it is about the nominal plant."""
    return ConicEngine().decide(exact_loop(nominal_plant(model)), horizon, Budget(DEFAULT_TIMEOUT))


def push_from_rest(model: Model, steps: int) -> Script | None:
    """The full-strength push from rest that is furthest out after `steps` steps, all of them."""
    model = undisturbed(model)
    loop = _at_rest(exact_loop(model))
    return _furthest(model, loop, loop.faces, steps)


@lru_cache(maxsize=8)
def worst_excursion(model: Model, horizon: int, budget: Budget | None = None) -> float:
    """A proved bound on `Arena.excursion` over the noise-free stealthy runs; inf if there is none.

    It is tight to 0.1%. Only the furthest face matters, so the quick way is to move every face
    just past the hardest push found, and to prove that set safe. With ranges of parameters, it is
    about the nominal plant.
    """
    model = nominal_plant(model)
    loop, engine, budget = exact_loop(model), ConicEngine(), budget or Budget(DEFAULT_TIMEOUT)
    pushes = [(face, found) for face in loop.faces if (found := push(loop, face, horizon))]
    if pushes:
        guess = max(_excursion(model, face, found.value) for face, found in pushes)
        guess += 1e-3 * abs(guess)
        moved = [
            face._replace(level=face.level + decimal((guess - 1) * _width(model, face)))
            for face in loop.faces
        ]
        if engine.decide(_only(loop, *moved), horizon, budget).safe_through >= horizon:
            return guess
    extent = engine.extent(loop, [face.row for face in loop.faces], horizon, budget, peaks=True)
    return max(_excursion(model, f, float(max(row))) for f, row in zip(loop.faces, extent.upper))


def scripts_to_arrays(scripts: Sequence[Script]) -> dict[str, np.ndarray]:
    """A flat table of arrays, as safetensors stores. Texts are held as their UTF-8 bytes."""
    arrays: dict[str, np.ndarray] = {}
    for i, each in enumerate(scripts):
        for name in ("x0", "xhat0", "actions"):
            arrays[f"{i}.{name}"] = np.ascontiguousarray(getattr(each, name))
        for name, text in (("face", each.face[0]), ("engine", each.engine)):
            arrays[f"{i}.{name}"] = np.array(list(text.encode()), dtype=np.uint8)
        arrays[f"{i}.marks"] = np.array([each.face[1], each.from_rest, each.crosses], dtype=np.int8)
    return arrays


def scripts_from_arrays(arrays: Mapping[str, np.ndarray]) -> list[Script]:
    scripts: list[Script] = []
    while f"{(i := len(scripts))}.marks" in arrays:
        x0, xhat0, actions = (np.array(arrays[f"{i}.{k}"]) for k in ("x0", "xhat0", "actions"))
        face, engine = (arrays[f"{i}.{name}"].tobytes().decode() for name in ("face", "engine"))
        sign, rest, crosses = arrays[f"{i}.marks"].tolist()
        scripts.append(Script(x0, xhat0, actions, (face, sign), engine, bool(rest), bool(crosses)))
    return scripts


def _distinct_faces(loop: Loop) -> list[Face]:
    """In a symmetric loop, the upper side of a limit stands for the lower too."""
    uppers = {(face.name, face.level) for face in loop.faces if face.sign > 0 and loop.symmetric}
    return [face for face in loop.faces if face.sign > 0 or (face.name, face.level) not in uppers]


def _furthest(model: Model, loop: Loop, faces: Iterable[Face], steps: int) -> Script | None:
    pushes = [(face, found) for face in faces if (found := push(loop, face, steps))]
    pushes.sort(key=lambda pair: -round(_excursion(model, pair[0], pair[1].value), 6))
    for face, found in pushes:
        if run := found.run():
            return script_of(model, loop, run, face, "conic", whole=True)
    return None


def _targets(loop: Loop, horizon: int, first: Script | None) -> list[tuple[Face, int, Push]]:
    """The faces that can be crossed, or else all, each with its best step and push."""
    steps = sorted({horizon, len(first.actions) if first else horizon}, reverse=True)
    targets = []
    for face in loop.faces:
        pushes = [(face, step, found) for step in steps if (found := push(loop, face, step))]
        crossing = [each for each in pushes if each[2].value > face.level]
        targets += (crossing if first else pushes)[:1]
    return targets


def _varied(
    model: Model,
    loop: Loop,
    rng: np.random.Generator,
    face: Face,
    last: int,
    best: Push,
    least: int,
    rest: bool,
) -> Script | None:
    def crossing(narrow: Loop, step: int) -> Push | None:
        found = push(narrow, face, step)
        return found if found and found.value > face.level else None

    start, step = _anywhere(model, rng), int(rng.integers(least, last + 1))
    slack = 1.0 if rng.random() < 0.3 else rng.random() ** 2
    narrows = _starts(loop, None if rest else start, best)
    tries = [(narrow, k) for narrow in narrows for k in sorted({step, last})]
    attacks = ((*each, found) for each in tries if (found := crossing(*each)))
    if best.value > face.level and (attack := next(attacks, None)):
        narrow, step, found = attack
        weak, strong = 0.0, 1.0
        for _ in range(_HALVINGS if slack < 1 else 0):
            middle = (weak + strong) / 2
            enough = crossing(_weaker(narrow, middle), step)
            weak, strong = (weak, middle) if enough else (middle, strong)
        if strong < 1:
            found = crossing(_weaker(narrow, strong + slack * (1 - strong)), step) or found
    else:
        found = push(narrows[0], face, last)
    run = found.run() if found else None
    return script_of(model, loop, run, face, "conic") if run else None


def _anywhere(model: Model, rng: np.random.Generator) -> Array:
    """An x_0, and an x_0 - xhat_0 if the model has a range for that."""
    boxes = Box([*model.initial, *(model.initial_error or ())])
    sizes = np.resize(state_sizes(model), len(boxes.low))
    low = np.where(np.isinf(boxes.low), np.minimum(boxes.high, 0) - sizes, boxes.low)
    high = np.where(np.isinf(boxes.high), np.maximum(boxes.low, 0) + sizes, boxes.high)
    return rng.uniform(low, high)


def _starts(loop: Loop, start: Array | None, best: Push) -> list[Loop]:
    """From rest; or else from `start`, and from points ever nearer the best one, in case the face
    is out of reach."""
    if start is None:
        return [_at_rest(loop)]
    origin = best.solution.origin[: len(start)]
    return [_from(loop, start + share * (origin - start)) for share in (0, 0.5, 0.8, 0.95)]


@contextmanager
def _orders(loop: Loop, horizon: int) -> Generator["Orders"]:
    from ..smt.settings import EFFORT
    from ..smt.solver import Solver
    from ..smt.to_order import Orders

    with Solver("z3", Budget(), EFFORT) as solver:
        yield Orders(solver, loop, horizon)


def _by_smt(
    model: Model,
    loop: Loop,
    orders: "Orders",
    rng: np.random.Generator,
    face: Face,
    last: int,
    best: Push,
    least: int,
    rest: bool,
) -> Script | None:
    """As `_varied`. An attack that takes more steps than z3 can be given is cut to a hard push."""
    start, turn = _anywhere(model, rng), rng.random()
    last = min(last, orders.longest)
    step = max(round(last - turn * (last - min(least, 0.75 * last))), 1)
    narrows = _starts(loop, None if rest else start, best)
    in_reach = best.value > face.level and least <= last
    tries = [(each, k, True) for each in narrows for k in sorted({step, last}) if in_reach]
    for narrow, k, cross in [*tries, (narrows[0], step, False)]:
        if run := orders.run(narrow, face, k, cross=cross):
            silent = not Inputs.of(loop, run).play(float_model(loop)).alarm.any()
            return script_of(model, loop, run, face, "smt") if silent else None
    return None


def script_of(
    model: Model, loop: Loop, run: Run, face: Face, engine: str, whole: bool = False
) -> Script | None:
    """Unless `whole`, the script ends where the run first leaves the safe set."""
    inputs, spaces = Inputs.of(loop, run), Spaces.of(model, run.steps)
    played, steps = inputs.play(model), run.steps
    if crosses := not whole and bool(played.unsafe.any()):
        steps = int(played.first_unsafe[0])
        if not confirmed(loop, shortened(run, steps)):
            return None
        x = played.x[0, steps]
        face = max(loop.faces, key=lambda f: _excursion(model, f, np.array(f.row, float) @ x))
    residues = (played.r[0] / spaces.deviation)[:, spaces.sensors]
    actions = np.hstack([residues, inputs.actuator_attack[:, spaces.actuators]])[:steps]
    rest = Box(model.initial).clip(np.zeros(len(model.states)))
    from_rest = bool((inputs.x0 == rest).all())
    return Script(
        inputs.x0, inputs.xhat0, actions, (face.name, face.sign), engine, from_rest, crosses
    )


def _width(model: Model, face: Face) -> float:
    if face.level > 0:
        return float(face.level)
    return float(np.abs(np.array(face.row, dtype=float)) @ state_sizes(model))


def _excursion(model: Model, face: Face, value: float) -> float:
    return 1 + (value - float(face.level)) / _width(model, face)


def _only(loop: Loop, *faces: Face) -> Loop:
    return replace(loop, safe=tuple(Limit(f.name, f.row, Range(-math.inf, f.level)) for f in faces))


def _from(loop: Loop, origin: Array) -> Loop:
    """The loop whose x_0 and x_0 - xhat_0 are the allowed point nearest to `origin`."""
    n, allowed = len(loop.states), (*loop.initial, *(loop.initial_error or ()))
    points = (each.clip(decimal(value)) for each, value in zip(allowed, origin.tolist()))
    ranges = tuple(Range(point, point) for point in points)
    return replace(loop, initial=ranges[:n], initial_error=ranges[n:] or None)


def _at_rest(loop: Loop) -> Loop:
    return _from(loop, np.zeros(2 * len(loop.states)))


def _weaker(loop: Loop, strength: float) -> Loop:
    """The loop that allows this share of the residuals and of the actuators' injections."""
    share, detector = Fraction(round(1000 * strength), 1000), loop.detector
    return replace(
        loop,
        detector=detector and replace(detector, threshold=detector.threshold * share**2),
        bank=tuple(test._replace(rule=_tighter(test.rule, share)) for test in loop.bank),
        actuator_attack=tuple(
            Range(each.low * share, each.high * share) if each.holds(ZERO) else each
            for each in loop.actuator_attack
        ),
    )


def _tighter(rule: Rule, share: Fraction) -> Rule:
    """A sum of magnitudes lets through its bias at every step, so that shrinks too."""
    if not KINDS[rule.kind].scalar:
        return replace(rule, threshold=rule.threshold * share**2)
    levels = [name for name in ("threshold", "bias") if hasattr(rule, name)]
    return replace(rule, **{name: getattr(rule, name) * share for name in levels})
