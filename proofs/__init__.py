"""Proof files and their exact checker. Nothing here imports a solver, numpy or another folder."""

from .checker import Findings, establish
from .claims import Proof
from .exact import Rejected
from .format import dumps, load_proof, loads
from .limits import ProofFormatError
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
