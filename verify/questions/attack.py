"""Attack synthesis: the quickest stealthy attack, and others that differ from it in kind."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from ...models import Model, write_new
from ...models.linalg import Array
from ...models.values import whole_number
from ...proofs import Proof
from ...proofs.kernel.replay import phases_of
from ..attacks.files import attack_csv
from ..attacks.witness import Inputs
from ..display import Displayed
from ..engine import OutOfTime
from ..options import Options, Setting, resolve_options
from ..results import Verdict, checked
from .approach import Approach
from .certify import CertifyResult, attack_proof, decide


@dataclass(frozen=True, eq=False)
class Attack(Inputs):
    """A run with no alarm before `step`, whose state is then outside the safe set.

    Attributes
    ----------
    step : int
    x0, xhat0 : ndarray
        The initial state and estimate, as deviations from the operating point.
    sensor_attack, actuator_attack : ndarray
        [step, channel]: the injections ay and au.
    w, v : ndarray
        [step, entry]: the process noise and the sensor noise.
    disturbance, setpoint : ndarray or None
        [step, entry]: deviations from `disturbance_point` and `setpoint_point`, where the loop has
        such inputs.
    disturbance_point, setpoint_point : ndarray or float
        Their values at the operating point.
    parameters : mapping
        The plant, where its parameters have ranges.
    plant : TruePlant or None
        Its matrices.
    crossing : Approach
        The limit that is crossed.
    phases : tuple of int
        For each authenticated sensor: step k is authentic if (k + phase) % period < steps.
    proof, csv : Path or None
        Its files, where they were written.

    Examples
    --------
    >>> from stealthbound.verify import attack
    >>> quickest = attack("ttc", noise="none").attacks[0]
    >>> quickest.sensor_attack.shape, quickest.crossing.name
    ((31, 1), 'D')
    """

    crossing: Approach
    phases: tuple[int, ...] = ()
    proof: Path | None = None
    csv: Path | None = None
    disturbance_point: Array | float = 0.0
    setpoint_point: Array | float = 0.0

    def as_dict(self, offsets: Array) -> dict[str, Any]:
        """In physical values. `offsets` is the operating point of the states that are listed."""

        def physical(table: Array | None, point: Array | float) -> list[list[float]] | None:
            return None if table is None else (table + point).tolist()

        arrays = ("sensor_attack", "actuator_attack", "w", "v")
        return {
            "step": self.step,
            "x0": (self.x0[: len(offsets)] + offsets).tolist(),
            "xhat0": (self.xhat0[: len(offsets)] + offsets).tolist(),
            "disturbance": physical(self.disturbance, self.disturbance_point),
            "setpoint": physical(self.setpoint, self.setpoint_point),
            "parameters": dict(self.parameters),
            "phases": list(self.phases),
            "crossing": self.crossing.as_dict(),
            "proof": self.proof and str(self.proof),
            "csv": self.csv and str(self.csv),
        } | {name: getattr(self, name).tolist() for name in arrays}


@dataclass(frozen=True)
class AttackResult(Displayed):
    """The answer of `attack`.

    Attributes
    ----------
    attacks : tuple of Attack
        The quickest comes first. There are fewer than asked for if no more kinds were found.
    wanted : int
        How many were asked for.
    certification : CertifyResult
        With no attack, this says whether none exists ("safe") or none was found ("unknown").

    Examples
    --------
    >>> from stealthbound.verify import attack
    >>> result = attack("ttc", horizon=3, noise="none")
    >>> print(result.attacks, result.verdict)
    () safe
    """

    attacks: tuple[Attack, ...]
    wanted: int
    certification: CertifyResult

    @property
    def verdict(self) -> Verdict:
        return self.certification.verdict

    def as_dict(self) -> dict[str, Any]:
        loop = self.certification.statement.loop
        offsets = np.array(loop.offsets("states")[: loop.declared], dtype=float)
        return self.certification.as_dict() | {
            "attacks": [a.as_dict(offsets) for a in self.attacks]
        }


def attack(
    model: Model | str | Path, *, count: int = 1, **options: Unpack[Options]
) -> AttackResult:
    """Synthesise stealthy false-data injection attacks that leave the safe set.

    Each is a sequence of injections ay_k and au_k into the loop that `certify` describes, with the
    initial state and the noise that go with it. Each is replayed in exact arithmetic.

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
    count : int
        The most attacks to give. They differ in the limit crossed, in sign, start or shape.
    **options
        Any of `Options`; usually `horizon`, `noise`, `protect`, `timeout`, and `out`, a folder that
        gets each attack as a proof file and as CSV.

    Returns
    -------
    AttackResult
        `attacks` has the quickest first, and is empty if none was found.

    Examples
    --------
    >>> from stealthbound.verify import attack
    >>> [each.step for each in attack("ttc", noise="none").attacks]
    [31]
    """
    count = whole_number(count, "--count", most=1000)
    setting = resolve_options(model, **options)
    found = decide(setting)
    loop, run = found.statement.loop, found.statement.run
    if found.verdict is not Verdict.UNSAFE or run is None:
        return AttackResult((), count, found)
    setting = replace(setting, horizon=found.statement.horizon)
    assert found.closest
    attacks = [_described(setting, found.statement, found.closest, found.proof)]
    if count > 1:
        budget = setting.budget.share(0.75)  # the rest is for their checks
        others = setting.engine.variants(loop, run, count - 1, setting.horizon, budget)
        with suppress(OutOfTime):
            for other in sorted(others, key=lambda each: each.steps):
                proof, seen, path = checked(setting, attack_proof(setting, loop, other), "attack")
                assert seen.crossing
                crossing = Approach.of(loop, seen.crossing[0], other.steps, seen.crossing[1])
                attacks.append(_described(setting, proof, crossing, path))
        if len(attacks) < count and budget.spent:
            reason = f"{budget.late} in the search for more kinds of attack"
            found = replace(found, reason="; ".join(filter(None, [found.reason, reason])))
    return AttackResult(tuple(attacks), count, found)


def _described(setting: Setting, proof: Proof, crossing: Approach, path: Path | None) -> Attack:
    assert proof.run
    inputs = Inputs.of(proof.loop, proof.run)
    result = Attack(
        **vars(inputs),
        crossing=crossing,
        phases=phases_of(proof.loop, proof.run),
        disturbance_point=np.array(setting.model.disturbance_point or 0, dtype=float),
        setpoint_point=setting.model.offset("outputs"),
    )
    if path is None:
        return result
    table = attack_csv(setting.model, inputs, inputs.play(setting.model))
    return replace(result, proof=path, csv=write_new(path.parent, f"{path.stem}.csv", table))
