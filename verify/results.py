"""What every question's result has, and the exact check of each proof before it is reported."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from fractions import Fraction
from pathlib import Path
from typing import Any, TypeVar

from ..models import Model, write_new
from ..proofs import Findings, Proof, ProofFormatError, Rejected, dumps, establish, loads
from ..proofs.checker import TooRisky
from ..proofs.formats.write import float_up, plain
from ..proofs.kernel.exact import Extended, decimal
from ..proofs.kernel.limits import pause
from ..proofs.kernel.loop import Loop
from .display import Displayed
from .engine import OutOfTime
from .options import Setting
from .structure.weak_plants import WeakPlants

Outcome = TypeVar("Outcome")


class Verdict(StrEnum):
    """The answer to a safety question. Each member equals its name as a lower-case string.

    Attributes
    ----------
    SAFE
        Proved: no run within the question's assumptions breaks the property.
    UNSAFE
        A counterexample was found, and replayed in exact arithmetic.
    UNKNOWN
        Neither. The result's `reason` says why.

    Examples
    --------
    >>> from stealthbound.verify import Verdict, certify
    >>> certify("ttc", horizon=3, noise="none").verdict is Verdict.SAFE
    True
    """

    SAFE = "safe"
    UNSAFE = "unsafe"
    UNKNOWN = "unknown"


class Evidence(StrEnum):
    """What backs a verdict.

    Attributes
    ----------
    CERTIFICATE
        A certificate that the exact checker accepted.
    REPLAY
        A counterexample that was replayed in exact arithmetic.
    SOLVER
        An SMT solver's `unsat`, which nothing else has checked.

    Examples
    --------
    >>> from stealthbound.verify import certify
    >>> certify("ttc", horizon=3, noise="none").evidence
    <Evidence.CERTIFICATE: 'certificate'>
    """

    CERTIFICATE = "certificate"
    REPLAY = "replay"
    SOLVER = "solver"


@dataclass(frozen=True, kw_only=True)
class Result(Displayed):
    """What the results of the questions share. `as_dict` gives one as JSON data.

    Attributes
    ----------
    statement : Proof
        The loop, horizon, risk and overrides that the question was about. Where `evidence` is a
        certificate or a replay, this is the checked proof.
    engine : {"conic", "smt"}
    evidence : Evidence or None
    reason : str or None
        What is left open, and why.
    proof, smtlib : Path or None
        The proof file and the SMT-LIB query, where they were written.
    notes : tuple of str
        The `doubts`; what was assumed in reading a network, and how it compares with the original.
    doubts : tuple of str
        Signs that the model file is about another loop than its author means.
    weak_plants : WeakPlants or None
        With ranges of parameters: plants on which the loop is unstable, or alarms with no attacker.
    model : Model or None
        The model that was asked about, with the options that change it applied.
    """

    statement: Proof
    engine: str
    evidence: Evidence | None = None
    reason: str | None = None
    proof: Path | None = None
    smtlib: Path | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    weak_plants: WeakPlants | None = None
    model: Model | None = field(default=None, repr=False, compare=False)

    @property
    def horizon(self) -> float:
        """The last step that the question covers: a whole number, or inf."""
        endless = self.statement.overrides.get("horizon") == "inf"
        return math.inf if endless else self.statement.horizon

    @property
    def kappa(self) -> float | None:
        noise = self.statement.loop.noise
        return float(noise.kappa) if noise.mode == "gaussian" else None

    def as_dict(self) -> dict[str, Any]:
        """The result as JSON data."""
        statement = self.statement
        return {
            "headline": self.headline,
            "model": statement.loop.name,
            "states": list(statement.loop.states[: statement.loop.declared]),
            "units": dict(statement.loop.units),
            "operating_point": plain(dict(statement.loop.operating_point)),
            "horizon": "inf" if self.horizon == math.inf else self.horizon,
            "noise": statement.loop.noise.mode,
            "kappa": self.kappa,
            "risk": None if statement.risk is None else float(statement.risk),
            "threshold": float(d.threshold) if (d := statement.loop.detector) else None,
            "overrides": plain(dict(statement.overrides)),
            "engine": self.engine,
            "notes": list(self.notes),
            "doubts": list(self.doubts),
            "weak_plants": self.weak_plants and self.weak_plants.as_dict(),
            "evidence": self.evidence,
            "reason": self.reason,
            "proof": self.proof and str(self.proof),
            "smtlib": self.smtlib and str(self.smtlib),
        }


def finite(values: Iterable[float]) -> list[float | None]:
    """For JSON, which has no infinity."""
    return [value if math.isfinite(value) else None for value in values]


def physical_up(bound: Extended, offset: Fraction) -> float:
    """An upper bound on a deviation, as one on the physical value."""
    return float_up(bound + offset if offset and isinstance(bound, Fraction) else bound)


def physical_row(bounds: Iterable[Extended], offset: Fraction) -> tuple[float, ...]:
    row: list[float] = []
    for bound in bounds:
        if not isinstance(bound, float):
            pause()
            bound = physical_up(bound, offset)
        row.append(bound)
    return tuple(row)


def stated(value: Extended) -> Extended:
    """A short number at or above the bound, to be claimed in its place."""
    if isinstance(value, float) and value == math.inf:
        return value
    pause()
    rounded = float_up(value)
    return decimal(rounded) if math.isfinite(rounded) else math.inf


def checked(
    setting: Setting, proof: Proof, suffix: str, spare: float = 0.0
) -> tuple[Proof, Findings, Path | None]:
    """Put the proof through the checker as its file will hold it, and then write that file.

    Raises Rejected if the checker does not accept it, and OutOfTime if it cannot finish.
    `spare` is as for `Budget.checking`.
    """
    if setting.sigmas and proof.risk is not None:
        proof = replace(proof, risk=Fraction(1))  # the checker's count gives the risk, below
    with setting.budget.checking(spare):
        text, findings = through_checker(proof)
    if setting.sigmas and findings.risk is not None:
        proof = replace(proof, risk=decimal(float_up(findings.risk)))
        text = dumps(proof)
    name = f"{proof.loop.name}-{suffix}.json"
    return proof, findings, write_new(setting.out, name, text) if setting.out else None


def through_checker(proof: Proof) -> tuple[str, Findings]:
    """The file's text, and what the checker finds in it. Raises Rejected."""
    try:
        text = dumps(proof)
        return text, establish(loads(text))
    except (ProofFormatError, ValueError) as error:
        raise Rejected(f"the proof does not fit its file format: {error}") from error


def unchecked(error: Rejected | OutOfTime) -> str:
    """The reason to give where `checked` raised."""
    late = isinstance(error, OutOfTime)
    return str(error) if late else f"the checker rejected what the search found: {error}"


def with_enough_kappa(ask: Callable[[int | None], Outcome]) -> Outcome:
    """Ask with the default count of dual bounds, then with more until kappa covers the proof's."""
    count = None
    for _ in range(3):
        try:
            return ask(count)
        except TooRisky as error:
            count = 3 * error.count if count else with_room(error.count)
    return ask(1000 * (count or 1))


def with_room(count: int) -> int:
    """A count of dual bounds to ask with. Case splits differ from one kappa to the next."""
    return count * 5 // 4


def solver_suffices(loop: Loop) -> bool:
    """Whether a refutation with no certificate bounds the risk. It does if one linear bound for
    each face, step and phase lies behind it."""
    return loop.noise.mode != "gaussian" or not (loop.saturates or loop.policy)


NO_RISK_BOUND = (
    "the solver finds no attack within the noise's ball, but on a loop with clips that bounds no "
    "risk; use --engine auto"
)


def write_query(setting: Setting, loop: Loop, first: int = 0) -> Path | None:
    """If asked to, write as SMT-LIB: is there an attack at a step from `first` to the horizon?"""
    if not (setting.smtlib and setting.out):
        return None
    from .symbolic.smtlib import query_text

    return write_new(setting.out, f"{loop.name}.smt2", query_text(loop, setting.horizon, first))
