"""Does the recovery controller bring the state back, safely and in time?"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..models import Model
from ..models.network import Network
from ..proofs import Proof
from .engine import Budget


def audit_recovery(
    model: Model,
    controller: Network,
    *,
    start: Mapping[str, Any] | None = None,
    error: Sequence[float] | None = None,
    steps: int | None = None,
    budget: Budget,
    out: str | Path | None = None,
) -> Any:
    raise NotImplementedError


def recovery_differences(proof: Proof, model: Model) -> Iterator[str]:
    raise NotImplementedError
