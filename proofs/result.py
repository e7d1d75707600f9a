"""Checking a proof file, as a result."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .checker import Findings, establish
from .claims import Proof
from .exact import Rejected
from .fields import plain
from .format import load_proof
from .limits import TooLarge
from .wording import claim_text


@dataclass(frozen=True)
class CheckResult:
    valid: bool
    claim: str
    """What the file claims, in words, whether or not it holds."""
    reason: str | None
    """Why it is rejected."""
    proof: Proof
    findings: Findings | None = None
    model: str | None = None
    """The model that the proof's loop was compared with."""

    def as_dict(self) -> dict[str, Any]:
        proof, risk = self.proof, self.findings.risk if self.findings else None
        gaussian = proof.loop.noise.mode == "gaussian"
        return {
            "valid": self.valid,
            "claim": self.claim,
            "reason": self.reason,
            "kind": proof.claim.kind,
            "horizon": "inf" if proof.forever else proof.horizon,
            "step": proof.run.steps if proof.run else None,
            "noise": proof.loop.noise.mode,
            "kappa": float(proof.loop.noise.kappa) if gaussian else None,
            "risk": None if risk is None else float(risk),
            "dual_bounds": self.findings.count if self.findings else None,
            "overrides": plain(dict(proof.overrides)),
            "model": self.model,
        }


def check_proof(proof: Proof | str | Path) -> CheckResult:
    """Does the proof hold? A file that is no proof at all raises ProofFormatError."""
    source = "the proof" if isinstance(proof, Proof) else proof
    if not isinstance(proof, Proof):
        proof = load_proof(proof)
    try:
        return CheckResult(True, claim_text(proof), None, proof, establish(proof))
    except Rejected as rejection:
        return CheckResult(False, claim_text(proof), str(rejection), proof)
    except TooLarge as error:
        advice = "Ask its author for a smaller one, such as over a shorter horizon."
        raise TooLarge(f"{source}: too large to check: {error}. {advice}") from None
