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
    """The text of a proof's file: JSON, with a line for each top-level field.

    Parameters
    ----------
    proof : Proof

    Returns
    -------
    str

    Examples
    --------
    >>> from stealthbound.proofs import dumps
    >>> from stealthbound.verify import certify
    >>> proof = certify("ttc", horizon=3, noise="none").statement
    >>> dumps(proof).splitlines()[1]
    '"format": "stealthbound-proof",'
    """
    from .formats import write  # Checking does not need the writer.

    return write.dumps(proof)
