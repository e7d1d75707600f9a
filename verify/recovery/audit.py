"""Does the recovery controller bring the state back, safely and in time?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...models import Model, write_new
from ...models.linalg import Array
from ...models.network import Network
from ...models.simulation.supervisor import recovery_of, state_sizes, trusted_covariance
from ...models.values import whole_number
from ...proofs import Findings, Proof, ProofFormatError, Rejected, dumps, establish, loads
from ...proofs.formats.write import plain
from ...proofs.kernel.claims import FailsToRecover, Recovers
from ...proofs.kernel.exact import Range
from ...proofs.recovery import MOST_NODES
from ...proofs.wording import claim_text
from ..engine import Budget, OutOfTime
from ..results import Evidence, Verdict
from .cells import Partition, Rehearsal
from .failures import RecoveryBeam, suspects
from .loop import covered_part, hands_back_inside, recovery_loop, target_of, uncovered

RECOVERY_CLAIMS = (Recovers.kind, FailsToRecover.kind)
_ROUNDS = 10
"""Each round searches on finer cells, so later ones soon outgrow what the checker takes."""
_REPLAYS = 8
"""The failures tried exactly. They come worst first, so later ones seldom add anything."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RecoveryAudit:
    """The answer to a reach-avoid question about a recovery controller.

    Attributes
    ----------
    verdict : Verdict
    evidence : Evidence or None
        What the verdict rests on. With none, `reason` says what is left open.
    start, target : tuple of Range
        Where the runs start, and the preferred region that they must reach within `steps`.
    proved_steps : int or None
        Every run has been in the target by this step.
    failure : {"leaves", "late", None}
        How the replayed run fails. `failures` has the starts that fail in doubles.
    failures : ndarray
        [start][state]. The first is that of the replayed run.
    fails_deployed : bool or None
        Whether the replayed run also fails with the network in its own precision.
    statement, proof : Proof, Path or None
        What was asked, which with `evidence` is the checked proof; and its file.
    hands_back_inside : bool
        Whether the error is so small that the supervisor never hands back outside the target. If
        not, the claim is about a controller that stays in charge longer than the deployed one.
    estimate_sigma : tuple of float, or None
        The standard deviation of the trusted estimate's error at takeover, under Gaussian noise.
    slowest_seen : int
        The most steps that a run in the search was outside the target for.
    conditional : bool
        The proof holds, but the run's guard breaks its assumptions, so `audit` says `unknown`.
    reason : str or None

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.recovering import audit_recovery
    >>> idle = Network([Layer.of([[0, 0]])])
    >>> audit = audit_recovery(load_model("ttc"), idle, steps=1, budget=Budget())
    >>> audit.steps, audit.proved_steps
    (1, None)
    """

    verdict: Verdict
    statement: Proof
    target: tuple[Range, ...]
    hands_back_inside: bool
    estimate_sigma: tuple[float, ...] | None
    failures: Array
    evidence: Evidence | None = None
    reason: str | None = None
    proved_steps: int | None = None
    slowest_seen: int = 0
    fails_deployed: bool | None = None
    proof: Path | None = None
    conditional: bool = False

    @property
    def steps(self) -> int:
        return self.statement.horizon

    @property
    def start(self) -> tuple[Range, ...]:
        return self.statement.loop.initial

    @property
    def error(self) -> tuple[float, ...]:
        return tuple(map(float, self.statement.loop.noise.sensor_bound))

    @property
    def failure(self) -> str | None:
        """`leaves` the safe set, or is too `late` for the target."""
        claim = self.statement.claim
        return ("leaves" if claim.leaves else "late") if isinstance(claim, FailsToRecover) else None

    def as_dict(self) -> dict[str, Any]:
        """The result as JSON data."""
        loop, run = self.statement.loop, self.statement.run
        return {
            "model": loop.name,
            "states": list(loop.states),
            "verdict": self.verdict,
            "evidence": self.evidence,
            "reason": self.reason,
            "conditional": self.conditional,
            "claim": claim_text(self.statement) if self.evidence else None,
            "start": plain(list(map(Range.moved, self.start, loop.offsets("states")))),
            "target": plain(list(map(Range.moved, self.target, loop.offsets("states")))),
            "error": list(self.error),
            "process_bound": plain(loop.noise.process_bound),
            "steps": self.steps,
            "proved_steps": self.proved_steps,
            "slowest_seen": self.slowest_seen,
            "hands_back_inside": self.hands_back_inside,
            "estimate_sigma": self.estimate_sigma and list(self.estimate_sigma),
            "failure": self.failure,
            "failure_step": run.steps if run else None,
            "fails_deployed": self.fails_deployed,
            "failures": (self.failures + np.array(loop.offsets("states"), dtype=float)).tolist(),
            "proof": self.proof and str(self.proof),
        }


def audit_recovery(
    model: Model,
    controller: Network,
    *,
    start: Mapping[str, Any] | None = None,
    error: Sequence[float] | None = None,
    steps: int | None = None,
    budget: Budget,
    out: str | Path | None = None,
) -> RecoveryAudit:
    """Reach-avoid verification: prove that every run from `start` is in the preferred region
    within `steps` steps, and in the safe set until then; or find a run that is not.

    Parameters
    ----------
    model : Model
        Its [recovery] gives what is left out here.
    controller : Network
        From the estimate to the input.
    start : mapping, optional
        Ranges by the states' names.
    error : sequence of float, optional
        A bound on the estimate's error, for each state.
    steps : int, optional
    budget : Budget
        It covers the search and the exact check.
    out : path, optional
        Where to write the proof.

    Returns
    -------
    RecoveryAudit

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> from stealthbound.models.network import Layer, Network
    >>> from stealthbound.verify.engine import Budget
    >>> from stealthbound.verify.recovering import audit_recovery
    >>> idle = Network([Layer.of([[0, 0]])])
    >>> audit = audit_recovery(load_model("ttc"), idle, steps=1, budget=Budget())
    >>> audit.failure
    'late'
    """
    if reason := uncovered(model):
        model = covered_part(model)
    loop, target = recovery_loop(model, controller, start, error), target_of(model)
    length = recovery_of(model).length
    steps = length if steps is None else whole_number(steps, "steps", most=10_000)
    given = {"start": bool(start), "error": error is not None}
    overrides: dict[str, Any] = {key: "as stated" for key, used in given.items() if used}
    overrides |= {} if steps == length else {"horizon": steps}
    sigma = None if model.S is None else np.sqrt(np.diag(trusted_covariance(model)))
    audit = RecoveryAudit(
        verdict=Verdict.UNKNOWN,
        statement=Proof(loop, steps, Recovers(target), overrides=overrides),
        target=target,
        hands_back_inside=hands_back_inside(model, loop.noise.sensor_bound),
        estimate_sigma=tuple(sigma.tolist())
        if sigma is not None and sigma.max() < np.inf
        else None,
        failures=np.zeros((0, len(loop.states))),
    )
    if reason:
        return replace(audit, reason=f"{reason}; `evaluate` measures the controller with them")
    with np.errstate(all="ignore"):
        audit = _decide(audit, model, budget)
    if audit.evidence and out is not None:
        name = f"{loop.name}-recovery{'-failure' if audit.failure else ''}.json"
        audit = replace(audit, proof=write_new(Path(out), name, dumps(audit.statement)))
    return audit


def _decide(audit: RecoveryAudit, model: Model, budget: Budget) -> RecoveryAudit:
    """Try to break it and then to prove it, with finer cells and a finer grid in each round."""
    loop, n = audit.statement.loop, len(model.states)
    beam = RecoveryBeam(loop, audit.target, audit.steps)
    sizes = np.maximum(state_sizes(model), np.abs(beam.seen).max(axis=0))
    # Where the safe set is open, the cells have to end somewhere.
    low, high = np.array(model.safe, float).T.clip(-8 * sizes, 8 * sizes)
    tree = Partition(loop, low - beam.error - sizes / 64, high + beam.error + sizes / 64)
    margin = np.outer([-1, 1], beam.error + sizes / 16)
    obstacle = "no proof was finished"
    try:
        for level in range(_ROUNDS):
            budget.report("auditing the controller", level, _ROUNDS)
            tolerance, most = 0.04 * 0.6**level, min(1000 * 2**level, MOST_NODES // max(2, n))
            tree.refine(beam.seen + margin * (1 + level), tolerance, most // 2, budget)
            width = min(500 * (1 + level), 4000)
            if broken := _broken(audit, beam, suspects(tree, beam.seen + margin), width, budget):
                return broken
            tree.refine(beam.seen + margin * (1 + level), tolerance, most, budget)
            extent = np.maximum(np.ptp(beam.seen, axis=0), sizes / 16)
            widths = extent / (600 * 3**level) ** (1 / n) if n > 1 else extent / (32 * 2**level)
            rehearsal = Rehearsal(loop, audit.target, tree, widths, budget)
            proof = replace(audit.statement, cells=rehearsal.cells)
            try:
                with budget.checking():
                    rehearsal.run(audit.steps)
                findings = _checked(proof, budget)
            except Rejected as rejection:
                obstacle = str(rejection)
                continue
            return replace(
                audit,
                verdict=Verdict.SAFE,
                evidence=Evidence.CERTIFICATE,
                statement=proof,
                proved_steps=findings.recovered_by,
                slowest_seen=beam.slowest,
            )
        ended = "the finest cells were reached"
    except OutOfTime as timeout:
        ended = str(timeout)
    except (OverflowError, ValueError):
        if np.isfinite(tree.planes.gap).all() and np.isfinite(beam.seen).all():
            raise
        ended = "the numbers are too large for doubles"
    reason = f"{ended}: no failure was confirmed, and {obstacle}"
    return replace(audit, reason=reason, slowest_seen=beam.slowest)


def _broken(
    audit: RecoveryAudit, beam: RecoveryBeam, boxes: Array, width: int, budget: Budget
) -> RecoveryAudit | None:
    failures = beam.search(boxes, width, budget)
    # A failure that the deployed network shares is the better one to show.
    failures.sort(key=lambda each: not beam.fails_deployed(each))
    for i, failure in enumerate(failures[:_REPLAYS]):
        claim = FailsToRecover(audit.target, failure.leaves)
        proof = replace(audit.statement, claim=claim, run=failure.run(audit.statement.loop))
        try:
            _checked(proof, budget)
        except Rejected:
            continue
        return replace(
            audit,
            verdict=Verdict.UNSAFE,
            evidence=Evidence.REPLAY,
            statement=proof,
            failures=np.array([each.x0 for each in failures[i:]]),
            fails_deployed=beam.fails_deployed(failure),
            slowest_seen=beam.slowest,
        )
    return None


def _checked(proof: Proof, budget: Budget) -> Findings:
    """Through the checker, as its file will hold it."""
    try:
        with budget.checking():
            return establish(loads(dumps(proof)))
    except ProofFormatError as error:
        raise Rejected(f"the proof does not fit its file format: {error}") from error
