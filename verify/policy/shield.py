"""Fixed limits beside a policy, so that a certificate need not rest on the network."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ...models import InputError, Model, with_detector
from ...models.adaptive import BETAS
from ...models.envelope import Envelope
from ...models.linalg import Array, lyapunov
from ...models.stats.residuals import ResidualLaw
from ..engine import Budget
from ..exact_loop import exact_loop, float_envelope
from .engine import relax
from .silent import deviations

COST = 1e-3
"""The most that a shield adds to the false-alarm rate."""


def with_shield(model: Model, budget: Budget) -> Model:
    """The model with a chi-squared cap and an envelope beside its policy.

    Each limit is the tighter of two: the cover's, which raises no alarm that the policy does not,
    and the one that attack-free residuals pass with an equal share of `COST`. If the budget runs
    out before there is a cover, the latter stand alone. A detector of the model's own is kept.
    """
    if model.policy is None:
        raise InputError(f"{model.source}: found no detector policy to shield. Give one.")
    m, betas = len(model.outputs), model.policy.betas or BETAS
    cover = relax(exact_loop(replace(model, envelope=None)), budget).cover
    rows = np.diag(1 / deviations(model.S_inv, betas))
    low, high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
    if cover:
        proved = float_envelope(cover.envelope, m)
        # A policy that sees no means gets the default ones as further rows.
        count = proved.rows.shape[1]
        rows = np.vstack([np.pad(proved.rows, ((0, 0), (0, len(rows) - count))), rows[count:]])
        low, high = np.append(proved.low, low[count:]), np.append(proved.high, high[count:])
    share = COST / (len(rows) + 1)
    variances = ((rows @ _covariance(model.residues, betas)) * rows).sum(axis=1)
    sizes = np.array([float(f"{each:.6g}") for each in -ndtri(share / 2) * np.sqrt(variances)])
    envelope = Envelope(betas, rows, np.maximum(low, -sizes), np.minimum(high, sizes))
    if model.detector is None:
        window = cover.window if cover else 1
        model = with_detector(model, detector="chi2", window=window, far=share)
        assert model.detector
        cap = min(model.detector.threshold, cover.cap) if cover else model.detector.threshold
        model = with_detector(model, threshold=cap)
    return replace(model, envelope=envelope)


def _covariance(law: ResidualLaw, betas: tuple[float, ...]) -> Array:
    """The long-run covariance of the residual and its running means, with no attack."""
    (m, n), rates = law.C.shape, np.array([1.0, *betas])
    spread, size = np.kron(rates[:, None], np.eye(m)), m * len(rates)
    # The state is the estimation error, then the last step's residual and means.
    decay = np.kron(np.diag(1 - rates), np.eye(m))
    F = np.block([[law.F, np.zeros((n, size))], [spread @ law.C, decay]])
    sensed = np.vstack([-law.L, spread])
    return lyapunov(F, np.pad(law.W, (0, size)) + sensed @ law.V @ sensed.T)[n:, n:]
