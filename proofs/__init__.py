"""Proof files and their exact checker. Nothing here imports a solver, numpy or another folder."""

from .checker import Findings, establish
from .formats.proof import load_proof, loads
from .kernel.claims import Proof
from .kernel.exact import Rejected
from .kernel.limits import ProofFormatError
from .result import CheckResult, check_proof

__all__ = [
    "CheckResult",
    "Findings",
    "Proof",
    "ProofFormatError",
    "Rejected",
    "check_proof",
    "dumps",
    "establish",
    "load_proof",
    "loads",
]


def dumps(proof: Proof) -> str:
    """The text of a proof's file."""
    from .formats import write  # Checking does not need the writer.

    return write.dumps(proof)
