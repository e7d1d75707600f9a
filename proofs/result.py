"""Checking a proof file, as a result."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .checker import Findings, establish
from .formats.proof import MAKE_AGAIN, load_proof, loads
from .kernel.claims import Attack, Escapes, FailsThroughAlarm, FailsToRecover, Proof
from .kernel.exact import Rejected
from .kernel.limits import ProofFormatError, TooLarge


class _Worded:
    """A field that, if left empty, is worded when it is first read. The verdict needs no words."""

    def __get__(self, result: Any, owner: Any = None) -> str:
        if result is None:
            raise AttributeError  # so that the field has no default
        from .wording import claim_text

        return vars(result)["claim"] or claim_text(result.proof)

    def __set__(self, result: Any, text: str) -> None:
        vars(result)["claim"] = text


@dataclass(frozen=True)
class CheckResult:
    """The verdict on a proof.

    Attributes
    ----------
    valid : bool
        The proof holds, and is about the model and the claim that were asked for.
    claim : str
        What the file claims, in words, whether or not it holds.
    reason : str or None
        Why it is rejected.
    proof : Proof
    findings : Findings or None
    model : str or None
        The model that the proof's loop was compared with.
    required : str or None
        What was demanded of the claim, in words.
    unmet : tuple of str
        How a proof that holds falls short of that. It is then not `valid`.
    notes : tuple of str
        What the comparison with the model left out, or had to do.

    Examples
    --------
    >>> from stealthbound.verify import certify, check
    >>> check(certify("ttc", horizon=3).statement, model="ttc", require="safe").unmet
    ('its horizon is 3, not 100',)
    """

    valid: bool
    claim: str = _Worded()  # pyright: ignore[reportAssignmentType]
    reason: str | None  # pyright: ignore[reportGeneralTypeIssues]
    proof: Proof  # pyright: ignore[reportGeneralTypeIssues]
    findings: Findings | None = None
    model: str | None = None
    required: str | None = None
    unmet: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def every_run_alarms_by(self) -> int | None:
        """Set where the proof itself shows that its claim is empty after this step."""
        return self.findings.alarm_by if self.findings else None

    def as_dict(self) -> dict[str, Any]:
        from .formats.write import plain

        proof, risk = self.proof, self.findings.risk if self.findings else None
        by_run = isinstance(proof.claim, Attack | Escapes | FailsToRecover | FailsThroughAlarm)
        gaussian = proof.loop.noise.mode == "gaussian"
        return {
            "valid": self.valid,
            "claim": self.claim,
            "reason": self.reason,
            "kind": proof.claim.kind,
            "horizon": "inf" if proof.forever else proof.horizon,
            "step": proof.run.steps if proof.run and by_run else None,
            "noise": proof.loop.noise.mode,
            "kappa": float(proof.loop.noise.kappa) if gaussian else None,
            "risk": None if risk is None else float(risk),
            "dual_bounds": self.findings.count if self.findings else None,
            "overrides": plain(dict(proof.overrides)),
            "model": self.model,
            "every_run_alarms_by": self.every_run_alarms_by,
            "required": self.required,
            "unmet": list(self.unmet),
            "notes": list(self.notes),
        }


def check_proof(proof: Proof | str | Path) -> CheckResult:
    """Check a proof about the loop that it states. `verify.check` also compares it with a model.

    Parameters
    ----------
    proof : Proof, str or Path
        A file that is no proof at all raises ProofFormatError.

    Returns
    -------
    CheckResult

    Examples
    --------
    >>> from stealthbound.proofs import check_proof
    >>> from stealthbound.verify import certify
    >>> proof = certify("ttc", horizon=3, noise="none").statement
    >>> check_proof(proof).claim
    'safe: no stealthy attack breaks D in [-25, 25], V in [-30, 30], up to step 3. ...'
    """
    built = isinstance(proof, Proof)
    source = "the proof" if built else proof
    proof = proof if isinstance(proof, Proof) else load_proof(proof)
    try:
        read = _reread(proof) if built else proof
        return CheckResult(True, "", None, proof, establish(read))
    except Rejected as rejection:
        return CheckResult(False, "", str(rejection), proof)
    except TooLarge as error:
        advice = "Ask its author for a smaller one, such as over a shorter horizon."
        raise TooLarge(f"{source}: too large to check: {error}. {advice}") from None
    except ProofFormatError as error:
        raise ProofFormatError(f"{source}: {error}. {MAKE_AGAIN}") from None


def _reread(proof: Proof) -> Proof:
    """The rules rely on what the reader checks, so a proof built in Python goes through it too."""
    from .formats.write import dumps

    return loads(dumps(proof))
