"""Check a stealthbound proof in exact arithmetic: python3 checker.pyz PROOF

It exits with 0 (valid), 1 (rejected) or 2 (no proof, or too large to check). It compares the proof
with no model file, and needs the standard library alone.
"""

import sys
from collections.abc import Sequence

from ..proofs import ProofFormatError, check_proof
from .checking import checked
from .terminal import say


def main(arguments: Sequence[str]) -> int:
    """The exit code."""
    asked = list(arguments) in (["-h"], ["--help"])
    if asked or len(arguments) != 1:
        say((__doc__ or "").splitlines(), sys.stdout if asked else sys.stderr)
        return 0 if asked else 2
    try:
        result = check_proof(arguments[0])
    except ProofFormatError as error:
        say([f"error: {error}"], sys.stderr)
        return 2
    say(checked(result, uncompared="that takes `stealthbound check --model`"))
    return 0 if result.valid else 1
