"""The loop as data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .detectors import Detector

Array = NDArray[np.float64]
ExactMatrix = tuple[tuple[Fraction, ...], ...]


class Range(NamedTuple):
    """A closed interval. A finite end is a Fraction, exactly as typed; an open one is +-inf."""

    low: Fraction | float
    high: Fraction | float


class Constraint(NamedTuple):
    """A further safety limit: row . x stays in the range."""

    name: str
    row: tuple[Fraction, ...]
    range: Range


@dataclass(frozen=True, eq=False)
class Model:
    """A discrete-time loop, validated, with everything derived that the model file implies.

    x+ = A x + B ua + w,  y = C x + D ua + v + ay,  r = y - C xhat - D u,
    xhat+ = A xhat + B u + L r,  u = -K xhat, or -K (xhat + M r) where M is not None.
    """

    name: str
    source: str
    """The file or bundled name that the model came from, for messages."""
    horizon: int | None
    dt: Fraction
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    L: Array
    """The predictor gain, whichever form was typed."""
    M: Array | None
    """The filter gain, where the controller acts on the filtered estimate."""
    W: Array | None
    V: Array | None
    S: Array | None
    """The residue's covariance, where W and V are given."""
    process_bound: tuple[Fraction, ...] | None
    sensor_bound: tuple[Fraction, ...] | None
    detector: Detector | None
    # One range for each channel or state. An honest channel has [0, 0], a free one [-inf, inf].
    actuator_attack: tuple[Range, ...]
    sensor_attack: tuple[Range, ...]
    input_limits: tuple[Range, ...]
    output_limits: tuple[Range, ...]
    safe: tuple[Range, ...]
    constraints: tuple[Constraint, ...]
    preferred: tuple[Range, ...] | None
    initial: tuple[Range, ...]
    initial_error: tuple[Range, ...]
    typed: Mapping[str, ExactMatrix] = field(default_factory=dict)
    """The matrices that were typed, exactly. A, B, C, D, K, L, M, W or V is here unless it was
    derived; so are the sources of derived ones: A_continuous, B_continuous, Q, R, filter_gain."""
