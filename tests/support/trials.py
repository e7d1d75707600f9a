"""Trials of the checker: a tiny loop, arbitrary certificates, and claims just inside the truth.

Both checkers are reached only through a proof file's text and the package's public names. To add a
kind of claim, write a function like `_reach` and name it in a family.
"""

import json
import math
import random
import re
from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from cells import CellAuthor
from certificates import Author, axis, random_cells
from enumeration import Runs, dot, meets, minus, plus, within
from hulls import HullAuthor
from joins import JoinAuthor, random_failover
from recoveries import recoveries
from tiny_loops import FEATURES, FREE, HALF, NOTHING, random_loop

from stealthbound import second_checker
from stealthbound.proofs import ProofFormatError, Rejected, establish, loads

HAIR = Fraction(1, 10**9)
"""How far inside the truth a false claim lies."""
NEAR, LOOSE = Fraction(1, 50), 10**6
"""How far outside the truth a tight claim lies, and a level that any finite bound is below."""
VERSION_2 = {"bank", "compensator", "disturbance", "plant", "family", "rates", "durations"}
VERSION_2 |= {"J", "input_bound"}


class Fault(NamedTuple):
    what: str
    seed: str
    features: list
    text: str


class Tally:
    """By feature: the certificates written, those that proved some claim, and those that proved
    one within NEAR of a run. Also the false claims put, by kind, and what was wrongly accepted."""

    def __init__(self):
        self.written, self.accepted, self.tight = Counter(), Counter(), Counter()
        self.false_claims = Counter()
        self.seconded = Counter()
        """The proofs that the second checker accepted, by feature and in `all`."""
        self.faults = []


def _number(value):
    return int(value) if value.denominator == 1 else str(value)


def proof_text(loop, claim, certificate, run=None, join=None):
    risk = 1 if loop["noise"]["mode"] == "gaussian" else None
    later = claim.keys() & {"rows", "failover"} or (loop.keys() | loop["noise"].keys()) & VERSION_2
    data = {"format": "stealthbound-proof", "version": 2 if later else 1, "overrides": {}}
    data |= {"claim": {"risk": risk, "forever": False} | claim, "loop": loop}
    data |= {"join": join} if join else {}
    return json.dumps(data | {"run": run, "certificate": certificate}, default=_number)


def verdict(text):
    """The checker's findings, or None if it refuses the file."""
    try:
        return establish(loads(text))
    except (Rejected, ProofFormatError):
        return None


class Trial:
    """One loop, which the seed settles, and the certificates that are tried on it."""

    def __init__(self, seed, tally):
        self.seed, self.tally, self.rng = seed, tally, random.Random(seed)
        self.family = FAMILIES[seed.split("/")[0]]
        self.loop, self._features = random_loop(self.rng, self.family.chances)
        self.forever = _forever in self.family.claims
        self.horizon = self.rng.choice(self.family.horizons)
        self.steps = 2 * self.horizon + 2 if self.forever else self.horizon
        self.stated = self.loop
        """The loop in the file. That of an invariant claim is not the one whose runs count."""
        if self.family.prepare:
            self.family.prepare(self)

    @cached_property
    def runs(self):
        return Runs(self.loop, self.steps, random.Random(self.seed))

    def play(self):
        for i in range(self.family.certificates):
            # A stream of its own, so that no answer of the checker changes the next certificate.
            self.rng = random.Random(f"{self.seed}/{i}")
            claim = self.rng.choice(self.family.claims)
            self._accepted, self._tight = False, False
            self.features = self._features | {claim.__name__.lstrip("_")}
            claim(self)
            self.tally.written.update(self.features)
            self.tally.accepted.update(self.features if self._accepted else ())
            self.tally.tight.update(self.features if self._tight else ())

    def certify(self, rows, steps):
        """Draw the certificate for the claims that follow, about these rows of x and steps."""
        settings = {"horizon": self.horizon, "chances": self.family.chances}
        if self.forever:
            runs = [run for each in self.runs.silent for run in each]
            settings["visited"] = [(*x.xhat, *plus(x.x, minus(x.xhat)), *x.xc) for x in runs]
        if "family" in self.loop:
            author = CellAuthor(self.rng, self.loop, rows, steps, self.runs, **settings)
        elif "hulls" in self.family.chances:
            claim = {"kind": "safe", "horizon": self.horizon}
            author = HullAuthor(self.rng, self.loop, rows, proof_text(self.loop, claim, None))
        else:
            author = Author(self.rng, self.loop, rows, steps, **settings)
        self.certificate = author.data
        self.features |= author.used

    def put(self, claim, *, false, tight=False, safe=None, run=None, join=None):
        """The findings, if the checker accepts the claim. It must not if a run shows it `false`."""
        loop = self.stated | ({"safe": safe} if safe else {})
        claim = {"horizon": self.horizon, "forever": self.forever} | claim
        text = proof_text(loop, claim, self.certificate, run and run.as_data(), join)
        self._text = text
        self.tally.false_claims[claim["kind"]] += bool(false)
        self._second_opinion(text, false)
        if (findings := verdict(text)) is None:
            return None
        if false:
            self.fault(f"a false {claim['kind']} claim is accepted")
        if (step := findings.alarm_by) is not None:
            self.features.add("alarm_by")
            if any(self.runs.silent[step + 1 :]):
                self.fault(f"a run is silent at step {step}, by which all are said to alarm")
        if findings.risk is not None:
            tail = math.erfc(loop["noise"]["kappa"] / math.sqrt(2)) / 2
            if findings.risk < min(1, findings.count * tail * (1 - 1e-12)):
                self.fault("the risk is below that of the dual bounds counted")
        self._accepted, self._tight = True, self._tight or tight
        return findings

    def _second_opinion(self, text, false):
        code, words = second_checker.check(text)
        if code != second_checker.VALID:
            return
        self.tally.seconded.update({"all", *self.features})
        if false:
            self.fault("the second checker accepts a false claim")
        if (empty := re.search(r"EMPTY from step (\d+)", words)) and any(
            self.runs.silent[int(empty[1]) :]
        ):
            self.fault("the second checker calls a claim empty, and a run is silent")

    def fault(self, what):
        """In the proof that was put last."""
        self.tally.faults.append(Fault(what, self.seed, sorted(self.features), self._text))

    def direction(self):
        n = len(self.loop["states"])
        return axis(n, self.rng.randrange(n), self.rng.choice((1, -1)))

    def squeeze(self, row, steps, put):
        """`put(level, ...)` claims that row . x <= level at these steps. A level just below the
        truth must fail. One above it tells whether the certificate proves anything."""
        if (truth := self.runs.most(row, steps)) is None:
            put(-LOOSE, false=False)
            return
        put(truth - HAIR, false=True)
        tight = self.rng.random() < 0.5
        put(truth + NEAR if tight else LOOSE, false=False, tight=tight)


def _face(rng, row, level):
    """row . x <= level, as an upper or a lower limit."""
    if rng.random() < 0.5:
        return [{"name": "face", "row": row, "range": (None, level)}]
    return [{"name": "face", "row": [-entry for entry in row], "range": (-level, None)}]


def _one_bound(row, level, step, rows):
    table = {side: [[None] * len(row) for _ in range(rows)] for side in ("lower", "upper")}
    i, sign = next((i, sign) for i, sign in enumerate(row) if sign)
    table["upper" if sign > 0 else "lower"][step][i] = sign * level
    return {"kind": "reach"} | table


def _reach(trial):
    row, step = (
        trial.direction(),
        trial.rng.choice(trial.family.steps(trial.horizon)),
    )
    trial.certify([row], [step])

    def put(level, **truth):
        trial.put(_one_bound(row, level, step, trial.horizon + 1), **truth)

    trial.squeeze(row, [step], put)


def _combination(trial):
    """A bound on a row that the claim states."""
    row = [trial.rng.choice((1, -1, 2, -HALF)) for _ in trial.loop["states"]]
    step, sign = trial.rng.randint(1, trial.horizon), trial.rng.choice((1, -1))
    trial.certify([row], [step])

    def put(level, **truth):
        claim = _one_bound([sign], level, step, trial.horizon + 1)
        trial.put(claim | {"rows": [[sign * entry for entry in row]]}, **truth)

    trial.squeeze(row, [step], put)


def _safe(trial):
    row = trial.direction()
    trial.certify([row], range(trial.horizon + 1))

    def put(level, **truth):
        if trial.forever and trial.rng.random() < 0.5:
            trial.put(_one_bound(row, level, 0, 1), **truth)
        else:
            trial.put({"kind": "safe"}, safe=_face(trial.rng, row, level), **truth)

    trial.squeeze(row, range(trial.steps + 1), put)


def _forever(trial):
    _safe(trial)


def _quickest(trial):
    rng, runs, row = trial.rng, trial.runs, trial.direction()

    def put(run, level, quickest, **truth):
        claim = {"kind": "attack", "quickest": quickest}
        trial.put(claim, safe=_face(rng, row, level), run=run, **truth)

    step = rng.randint(1, trial.horizon)
    trial.certify([row], range(step))
    # A family's run is replayed in doubles, where a quotient may fall just short of an alarm.
    if runs.alarmed and rng.random() < 0.5 and "divided" not in trial.features:
        put(rng.choice(runs.alarmed), -LOOSE, False, false=True)
    if runs.silent[step]:
        run = max(runs.silent[step], key=lambda each: dot(row, each.x))
        end, earlier = dot(row, run.x), runs.most(row, range(step))
        put(run, min(end, earlier) - HAIR, True, false=True)
        if end - HAIR > earlier:
            put(run, end - HAIR, True, false=False)
        else:
            put(run, end + HAIR, False, false=True)


def _start_in_region(trial):
    """Make `loop` the one that an invariant claim is about, from the words of the format."""
    rng, stated, n = trial.rng, trial.loop, len(trial.loop["states"])
    ranges = [(-rng.choice((2, 4, 4)), 4) for _ in range(n)]
    safe = [{"name": f"x{i}", "row": axis(n, i), "range": each} for i, each in enumerate(ranges)]
    trial.region = {"depth": rng.choice((1, HALF)), "estimate": rng.choice(("zero", "exact"))}
    start = [tuple(end * trial.region["depth"] for end in each) for each in ranges]
    trial.stated = stated | {"safe": safe}
    trial.loop = stated | {
        "detector": {"kind": "none"},
        "envelope": None,
        "authentication": [],
        "actuator_attack": [NOTHING] * len(stated["inputs"]),
        "sensor_attack": [NOTHING] * len(stated["outputs"]),
        "output_limits": [FREE] * len(stated["outputs"]),
        "safe": [limit | {"range": each} for limit, each in zip(safe, start)],
        "initial": start,
        "initial_limits": [],
        "initial_error": [NOTHING] * n if trial.region["estimate"] == "exact" else None,
    }


def _invariant(trial):
    silent, n = trial.runs.silent, len(trial.loop["states"])
    states, i = [run.x for runs in silent for run in runs], trial.rng.randrange(n)
    escapes = not all(meets(trial.loop["safe"], run.x) for run in silent[-1])
    leaves = not all(meets(trial.stated["safe"], x) for x in states)
    peak = max(abs(x[i]) for x in states)
    trial.certify([axis(n, j, s) for j in range(n) for s in (1, -1)], range(trial.horizon + 1))

    def put(level, stays_safe, **truth):
        peaks = [level if j == i else None for j in range(n)]
        claim = {"kind": "invariant", "peak": peaks, "stays_safe": stays_safe} | trial.region
        return trial.put(claim, **truth)

    if put(None, False, false=escapes):
        put(peak - HAIR, False, false=True)
        put(peak + NEAR, True, false=escapes or leaves, tight=True)


def _see_the_state(trial):
    n = len(trial.loop["states"])
    identity, p = [axis(n, i) for i in range(n)], len(trial.loop["inputs"])
    trial.loop |= {"outputs": trial.loop["states"], "D": [[0] * p] * n}
    trial.loop |= {"sensor_attack": [NOTHING] * n, "output_limits": [FREE] * n}
    trial.loop |= dict.fromkeys("CLM", identity)
    trial.loop["noise"]["sensor_bound"] = trial.loop["noise"]["sensor_bound"][:1] * n


def _recovers(trial):
    rng, runs, n = trial.rng, trial.runs, len(trial.loop["states"])
    trial.certificate = random_cells(rng, n)
    paths = [(*run.past, run.x) for run in runs.silent[-1]]
    row, ends = trial.direction(), list(zip(*(path[-1] for path in paths)))

    def put(low, high, level, tight=False):
        target = [(min(each) - low, max(each) + high) for each in ends]
        safe = _face(rng, row, level)
        arrivals = [next((k for k, x in enumerate(p) if within(x, target)), None) for p in paths]
        false = None in arrivals or not all(
            meets(safe, x) for path, k in zip(paths, arrivals) for x in path[: k + 1]
        )
        trial.put({"kind": "recovers", "target": target}, safe=safe, false=false, tight=tight)

    put(*rng.sample((-HAIR, HALF), 2), LOOSE)
    put(HALF, HALF, runs.most(row, range(trial.horizon + 1)) - HAIR)
    put(*(NEAR, NEAR, LOOSE, True) if rng.random() < 0.5 else (HALF, HALF, LOOSE))


def _recoveries(trial):
    failover, features = random_failover(trial.rng, trial.loop)
    trial.features |= features
    return failover, recoveries(trial.loop, failover, trial.runs.silent, trial.rng)


def _around(states, margin):
    return [(min(each) - margin, max(each) + margin) for each in zip(*states)]


def _through_alarm(trial):
    rng, row, steps = trial.rng, trial.direction(), range(trial.horizon + 1)
    failover, found = _recoveries(trial)
    trial.certify([row], steps)
    author = JoinAuthor(rng, trial.loop, trial.horizon, failover, trial.family.chances)
    trial.features |= author.used
    paths = [each.path for each in found]
    highest = max(trial.runs.most(row, steps), *(dot(row, x) for path in paths for x in path))

    def put(target, level=LOOSE, settles=True, tight=False):
        inside = [[within(x, target) for x in path] for path in paths]
        returns = all(each[-1] if settles else any(each) for each in inside)
        claim = {"kind": "safe_through_alarm", "settles": settles}
        claim["failover"] = failover | {"target": target}
        truth = {"false": level < highest or not returns, "tight": tight}
        findings = trial.put(claim, safe=_face(rng, row, level), join=author.data, **truth)
        if findings and returns and findings.recovered_by <= max(e.index(True) for e in inside):
            trial.fault("a run returns later than all are said to")
        return findings

    # What proves nothing about so wide a target proves nothing about a narrower one.
    ends = [path[-1] for path in paths]
    if not (findings := put(_around(ends, LOOSE))):
        return
    noise = trial.loop["noise"]
    entries = sum(len(noise[name][0]) for name in "GHJ" if name in noise)
    if findings.count < 2 * entries * (trial.horizon + failover["length"]):
        trial.fault("the noise of the recovery is not in the risk")
    i = rng.randrange(len(row))
    (low, high), wide = _around(ends, 0)[i], _around(ends, LOOSE)
    for side in ((low + HAIR, high + LOOSE), (low - LOOSE, high - HAIR)):
        put([*wide[:i], side, *wide[i + 1 :]])
    put(wide, highest - HAIR)
    # Every run is in this at one stage, but perhaps for a hair.
    stage, margin = rng.randrange(failover["length"]), rng.choice((-HAIR, HALF, 2))
    target = _around([path[stage] for path in paths], margin)
    if all(low <= high for low, high in target):
        put(target, settles=rng.random() < 0.3)
    if rng.random() < 0.5:
        put(_around(ends, NEAR), tight=True)


def _fails_through_alarm(trial):
    """A run that the enumeration found must replay, so both have the same equations."""
    rng, row, trial.certificate = trial.rng, trial.direction(), None
    failover, found = _recoveries(trial)

    def put(recovery, *, false, target=None, level=LOOSE, alarm=0):
        claim = {"kind": "fails_through_alarm", "leaves": not target}
        claim |= {"alarm": recovery.alarm + alarm}
        claim["failover"] = failover | {"target": target or [(0, 0)] * len(row)}
        truth = {"false": false, "tight": not false}
        if not (trial.put(claim, safe=_face(rng, row, level), run=recovery.run, **truth) or false):
            trial.fault("a run that fails through the alarm is refused")

    for silent in [each for each in found if not each.loud][:1]:
        put(silent, level=-LOOSE, false=True)
    if not (loud := [each for each in found if each.loud]):
        return
    recovery = rng.choice(loud)
    run, end = recovery.run, dot(row, recovery.run.x)
    put(recovery, level=end - HAIR, false=False)
    put(recovery, level=end, false=True)
    put(recovery, level=-LOOSE, alarm=rng.choice((1, -1)), false=True)
    put(recovery, target=_around([rng.choice(recovery.path)], 0), false=True)
    put(recovery, target=[(LOOSE, None)] * len(row), false=False)
    for name, key in (("sensor_attack", "sensors"), ("actuator_attack", "actuators")):
        for i in failover[key] if failover["latency"] < failover["length"] else ():
            # The attack goes on at the step at which its channel is secure.
            inputs, k = list(run.inputs), recovery.alarm + failover["latency"]
            pushed = list(inputs[k][name])
            pushed[i] = inputs[k - 1][name][i] or HAIR
            inputs[k] = inputs[k] | {name: pushed}
            put(recovery._replace(run=run._replace(inputs=inputs)), level=-LOOSE, false=True)


class Family(NamedTuple):
    """Loops and certificates in which some features meet more often than by their usual chances."""

    share: int
    chances: dict
    claims: tuple = (_reach, _reach, _reach, _safe, _quickest)
    horizons: tuple = (1, 2, 2, 2, 3)
    steps: Callable = lambda horizon: (1, *range(1, horizon + 1))
    """The steps that a bound is claimed for."""
    prepare: Callable | None = None
    """Changes a trial's loop to one that the claims can be about."""
    certificates: int = 6
    """For each loop."""


_SPLITS = {"mixed": 0.8, "split_start": 0.7, "row_0": 0.9, "gaps": 0.1, "two_states": 0.1}
_SATURATES = {"input_limits": 1, "actuator_attack": 0.85, "far_start": 0.85, "known_start": 0.9}
_FEW_ALARMS = {"cusum": 0.05, "mewma": 0.05, "chi2": 0.2, "sensor_attack": 0.3, "stable": 0}
_ALARMS = {"sensor_attack": 1, "chi2": 1, "unlimited_attack": 0.8, "far_start": 0.8}
_NOTHING_ELSE = dict.fromkeys([*FEATURES, "two_states", "mixed", "gaps", "mirror"], 0)
# Nothing but an alarm holds the attacker back, so a bound is as tight as the alarm's rule.
_ONLY_THE_DETECTOR = _NOTHING_ELSE | {
    "sensor_attack": 1,
    "unlimited_attack": 1,
    "known_start": 0.7,
}
_DETECTORS = {"cusum": 0.4, "mewma": 0.15, "chi2": 1, "weights": 0.7, "authentication": 0.3}
_SETTLES = {"stable": 0.85, "at_rest": 0.7, "gaussian_noise": 0.02, "two_states": 0.1, "gaps": 0.05}
_RECOVERS = {
    "stable": 0.5,
    "far_start": 0.8,
    "input_limits": 0.4,
    "relu": 0.5,
    "tanh": 1,
    "bounded_noise": 1,
}
_PLAIN = {"mixed": 0.05, "gaps": 0.05, "two_states": 0.05, "envelope": 0.05, "mirror": 0.15}
_BANK = {"cusum_abs": 0.4, "cusum_signed": 0.4, "weighed_test": 0.2, "bound": 1, "chi2": 0.15}
_BANK |= {"several_detectors": 1, "residual_filter": 0.35, "held_sensor": 1, "weights": 0.6}
_CONTROLLED = {"compensator": 0.85, "back_calculation": 1, "setpoint": 0.6, "disturbance": 0.5}
_CONTROLLED |= {"input_noise": 1, "true_plant": 0.4, "input_limits": 0.45, "bounded_noise": 0.35}
_SCHEDULED = {"rates": 0.5, "durations": 0.6, "actuator_attack": 0.9, "forced_injection": 0.25}
_SCHEDULED |= {"disturbance": 0.25, "unlimited_attack": 0.1, "input_limits": 0.2, "shift": 0.25}
_QUIET = {"output_limits": 0.05, "initial_limits": 0.05, "authentication": 0.05, "far_start": 0.1}
# Few signals, so that the many bounds behind a cell's levels or a box all come out small enough.
_BARE = _NOTHING_ELSE | {"actuator_attack": 0.6, "known_start": 0.5, "gains": 0.1, "row_0": 0.15}
_ROBUST = {"family": 1, "divided": 0.45, "damped": 0.7, "chi2": 1, "held_sensor": 0.7}
_ROBUST |= {"shift": 0.9, "input_limits": 0.1, "bounded_noise": 0.15, "two_states": 0.05}
_ROBUST |= {
    "weights": 0.05,
    "compensator": 0.1,
    "disturbance": 0.1,
    "rates": 0.05,
    "gaussian_noise": 0.05,
}
_LASTING = {"damped": 1, "at_rest": 0.5, "cusum_abs": 0.3, "cusum_signed": 0.3, "bound": 0.7}
_LASTING |= {"held_sensor": 0.8, "durations": 0.5, "rates": 0.3, "family": 0.1, "shift": 0}
# Few signals, so that the bounds on all of a frame's rows come out finite, and many of them tight.
_GUARDED = _NOTHING_ELSE | {"gains": 0.2, "row_0": 0.15, "split_start": 0.05, "split_gate": 0.05}
_GUARDED |= {"actuator_attack": 0.6, "forced_injection": 0.15, "sensor_attack": 0.6, "chi2": 0.7}
_GUARDED |= {"known_start": 0.5, "far_start": 0.25, "feedthrough": 0.25, "filtered": 0.35}
_GUARDED |= {"bounded_noise": 0.25, "gaussian_noise": 0.15, "input_limits": 0.2, "linear": 0.15}
_GUARDED |= {"two_states": 0.08, "authentication": 0.1, "relu": 0.07, "output_limits": 0.1}
_GUARDED |= {"compensator": 0.35, "back_calculation": 1, "setpoint": 0.6, "disturbance": 0.35}
_GUARDED |= {"input_noise": 0.5, "true_plant": 0.2, "durations": 0.35, "rates": 0.5, "bound": 0.5}
_GUARDED |= {"unlimited_attack": 0.2, "policy": 0.07, "thirds": 0.1, "enclose": 0.6, "mirror": 0.2}
_LOUD = {"sensor_attack": 1, "chi2": 1, "unlimited_attack": 0.6, "compensator": 0.6, "rates": 0.3}
_LOUD |= {"input_limits": 0.5, "two_states": 0.2}
_WHOLE = {"hulls": 1, "relu": 0.5, "tanh": 1, "filtered": 0.35, "compensator": 0.2, "rates": 0.1}
_WHOLE |= {"durations": 0.1, "input_limits": 0.4, "two_states": 0.3, "policy": 0}
# Little but the network moves the state, so a bound is as tight as its hulls.
_BENT = _NOTHING_ELSE | {"hulls": 1, "relu": 0.4, "tanh": 1, "known_start": 0.8, "filtered": 0.3}
_BENT |= {"input_limits": 0.2, "gaussian_noise": 0.15, "two_states": 0.15}
FAMILIES = {
    "any": Family(2, {}),
    "detector": Family(
        2,
        _ONLY_THE_DETECTOR | _DETECTORS,
        (_reach,),
        horizons=(2, 3, 3),
        steps=lambda horizon: range(2, horizon + 1),
    ),
    "saturating": Family(3, _SATURATES | _FEW_ALARMS | _SPLITS | {"linear": 0.55, "shift": 0.3}),
    "authenticated": Family(
        3,
        _ALARMS
        | _SPLITS
        | {
            "authentication": 1,
            "input_limits": 0.15,
            "known_start": 0.15,
            "shift": 0.8,
            "linear": 0.2,
        },
        horizons=(2, 2, 3),
    ),
    "network": Family(
        2, {"relu": 0.5, "tanh": 1, "enclose": 0.5, "known_start": 0.7, "mixed": 0.45}
    ),
    "whole": Family(1, _WHOLE, (_reach, _reach, _safe), (1, 2, 2), certificates=5),
    "bent": Family(1, _BENT, (_reach,), (1, 2), certificates=4),
    "policy": Family(
        1,
        _ONLY_THE_DETECTOR
        | {"policy": 1, "mewma": 0.1, "input_limits": 0.15, "bounded_noise": 0.2},
    ),
    "shielded": Family(1, _ONLY_THE_DETECTOR | {"policy": 1, "seen_filter": 1, "cover": 0.4}),
    "forever": Family(
        2,
        _SETTLES
        | {
            "mewma": 0.6,
            "sensor_attack": 0.8,
            "unlimited_attack": 0.7,
            "mixed": 0.1,
            "mirror": 0.1,
            "input_limits": 0.25,
        },
        (_forever,),
        horizons=(1, 1, 2),
    ),
    "invariant": Family(
        1,
        {"stable": 0.7, "input_limits": 0.5, "gaps": 0.05},
        (_invariant,),
        prepare=_start_in_region,
    ),
    "recovery": Family(
        1, dict.fromkeys(FEATURES, 0) | _RECOVERS, (_recovers,), prepare=_see_the_state
    ),
    "bank": Family(2, _ONLY_THE_DETECTOR | _BANK, (_reach, _reach, _safe), horizons=(2, 2, 3)),
    "controlled": Family(
        2, _PLAIN | _QUIET | _CONTROLLED, (_reach, _combination, _safe, _quickest), (1, 2, 2)
    ),
    "scheduled": Family(
        2, _PLAIN | _QUIET | _SCHEDULED, (_reach, _reach, _safe, _quickest), (2, 2, 3)
    ),
    "robust": Family(2, _BARE | _ROBUST, (*[_reach] * 6, _quickest), (1, 2, 2)),
    "lasting": Family(1, _BARE | _LASTING, (_forever,), horizons=(1,)),
    "guarded": Family(3, _GUARDED, (_through_alarm,), (0, 1, 1, 1, 1, 2), certificates=2),
    "failing": Family(3, _GUARDED | _LOUD, (_fails_through_alarm,), (0, 1, 1), certificates=1),
}


def seeds(seed, rounds):
    """The trials' own seeds. Each names its family, and is enough to play the trial again."""
    for i in range(rounds):
        for name, family in FAMILIES.items():
            yield from (f"{name}/{seed}/{i}/{j}" for j in range(family.share))


def play(trial_seeds):
    tally = Tally()
    for seed in trial_seeds:
        Trial(seed, tally).play()
    return tally
