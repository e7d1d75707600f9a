"""What `design` finds, and the trials by which it finds it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

from ...models import Detector, write_new
from ...proofs import dumps
from ...proofs.kernel.claims import Safe
from ...proofs.kernel.loop import Loop
from ..display import Displayed
from ..options import Setting
from ..results import Verdict
from .certify import CertifyResult, decide


@dataclass(frozen=True)
class DesignResult(Displayed):
    """The most lenient threshold, longest period or widest ranges that are proved safe.

    Attributes
    ----------
    verdict : Verdict
        `safe`: a design was proved. `unsafe`: even the strictest one has an attack, or the loop
        leaves its safe set with no attacker, which no threshold mends.
    varied : str
        `threshold`; `factor`, on the thresholds of several detectors; `period`;
        `margin`; or `bank`.
    certification : CertifyResult
        The proof for the design; or the attack on the strictest one.
    threshold, far, period : float, float, int, or None
        The design, and its false-alarm rate if the noise has covariances. Of several detectors,
        `threshold` is the first one's, and `far` is their joint rate.
    factor, detectors : float or None, tuple of Detector
        What multiplies every threshold of the model, and the detectors with their new thresholds.
    margin, ranges : float, mapping of str to (float, float), or None
        What multiplies the distance from each parameter's value to its range's ends; the result.
    fails_at : float or None
        The nearest more lenient value at which an attack was found.
    failing_plant, failure : mapping of str to float, CertifyResult, or None
        For a margin: the parameters of that attack's plant, and the attack.
    needless : bool
        The loop is safe with no detector, or with no authentication.
    reason : str or None
        Why there is no design, or why a more lenient one may be safe too.

    Examples
    --------
    >>> from stealthbound.verify import design
    >>> design("ttc", horizon=1, noise="none").varied
    'threshold'
    """

    verdict: Verdict
    varied: str
    certification: CertifyResult
    threshold: float | None = None
    far: float | None = None
    period: int | None = None
    fails_at: float | None = None
    needless: bool = False
    reason: str | None = None
    factor: float | None = None
    detectors: tuple[Detector, ...] = ()
    margin: float | None = None
    ranges: Mapping[str, tuple[float, float]] | None = None
    failing_plant: Mapping[str, float] | None = None
    failure: CertifyResult | None = None

    @property
    def proof(self) -> Path | None:
        return self.certification.proof

    def as_dict(self) -> dict[str, Any]:
        own = {key: value for key, value in vars(self).items() if key != "certification"}
        outputs, failure = self.certification.statement.loop.outputs, self.failure
        own["detectors"] = [each.as_dict(outputs) for each in self.detectors]
        own["ranges"] = self.ranges and {name: list(ends) for name, ends in self.ranges.items()}
        own["failure"] = failure and {
            "attack_step": failure.attack_step,
            "crossing": failure.closest and failure.closest.as_dict(),
            "proof": failure.proof and str(failure.proof),
        }
        return self.certification.as_dict() | own | {"headline": self.headline}


class Trials:
    """Certifies one design after another, within one time limit, and writes nothing.

    With a `share`, each may take only that much of the time that is left.
    """

    def __init__(
        self, setting: Setting, changed: Callable[[Any], Setting], share: float | None = None
    ) -> None:
        self._setting, self._changed, self._share = setting, changed, share
        self.results: dict[Any, CertifyResult] = {}

    @cached_property
    def _loop(self) -> Loop:
        return self._setting.loop()

    def safe(self, value: Any) -> bool:
        if value not in self.results and self.results and self._setting.budget.spent:
            self.results[value] = CertifyResult(
                verdict=Verdict.UNKNOWN,
                statement=self._setting.statement(self._loop, Safe()),
                engine=self._setting.engine_name,
                reason=self._setting.budget.late,
                safe_through=-1,
            )
        if value not in self.results:
            self._setting.budget.report("trying designs", len(self.results), len(self.results) + 1)
            trial = replace(self._changed(value), out=None)
            if self._share:
                trial = replace(trial, budget=trial.budget.share(self._share))
            found = decide(trial, explain=False)
            if self._share and found.reason:
                late = trial.budget.late
                found = replace(
                    found, reason=found.reason.replace(late, "its share of the time ran out")
                )
            self.results[value] = found
        return self.results[value].verdict is Verdict.SAFE

    def written(self, value: Any) -> CertifyResult:
        result = self.results[value]
        out, proof = self._setting.out, result.statement
        if not (out and (proof.certificate or proof.run)):
            return result
        suffix = "design" if result.verdict is Verdict.SAFE else "attack"
        name = f"{proof.loop.name}-{suffix}.json"
        return replace(result, proof=write_new(out, name, dumps(proof)))

    def failing_above(self, value: Any) -> Any:
        unsafe = (v for v, r in self.results.items() if v and r.verdict is Verdict.UNSAFE)
        return min((v for v in unsafe if v > value), default=None)

    def doubt(self) -> str | None:
        return next((r.reason for r in self.results.values() if r.verdict is Verdict.UNKNOWN), None)


def short(value: float, digits: int = 5) -> Fraction:
    return Fraction(f"{value:.{digits}g}")
