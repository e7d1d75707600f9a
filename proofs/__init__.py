"""Proof files and their exact checker. Nothing here imports a solver, numpy or another folder."""

from .checker import Findings, establish
from .claims import Proof
from .exact import Rejected
from .fields import ProofFormatError
from .format import dumps, load_proof, loads

__all__ = [
    "Findings",
    "Proof",
    "ProofFormatError",
    "Rejected",
    "dumps",
    "establish",
    "load_proof",
    "loads",
]
