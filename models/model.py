"""The loop as data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from ..proofs.alarm.failover import Failover
from ..proofs.kernel.blocks import Compensator, Duration, Rate, ResidualTest, TruePlant
from ..proofs.kernel.diagram import Diagram
from ..proofs.kernel.exact import Range
from ..proofs.kernel.wiring import wire
from ..proofs.networks.policy import Envelope
from ..proofs.robust.family import Family
from .adaptive import DetectorPolicy
from .detectors import Detector
from .detectors.bank import joint_rate
from .errors import InputError
from .fileio.toml_text import toml_text
from .linalg import Array, factor, solve_definite, symmetric
from .network import Network
from .stats.residuals import ResidualLaw
from .values import ExactMatrix

MATRICES = ("A", "B", "C", "D", "K", "L", "M")
"""The blocks that a `Model` holds in doubles, and a certificate's loop in exact numbers."""


class Constraint(NamedTuple):
    """A linear state constraint: low <= row . x <= high.

    Attributes
    ----------
    name : str
    row : tuple of Fraction
        One coefficient for each state.
    range : Range

    Examples
    --------
    >>> from stealthbound.models import Constraint, Range
    >>> Constraint("gap", (1, -1), Range(-2, 2)).range.holds(3)
    False
    """

    name: str
    row: tuple[Fraction, ...]
    range: Range


class AuthenticSteps(NamedTuple):
    """The output with this index cannot be forged for `steps` steps in a row in every `period`."""

    sensor: int
    steps: int
    period: int


class InputNoise(NamedTuple):
    """Noise that adds to the inputs and then the disturbances, ahead of their delays."""

    covariance: Array | None
    bound: tuple[Fraction, ...] | None
    process: Array | None
    """The covariance of the process noise without it."""


class Recovery(NamedTuple):
    """How the recovery controller works, and the case on which it is evaluated."""

    inputs: tuple[Range, ...]
    """The range of each input while it is in charge."""
    age: int = 20
    """How many steps old the checkpoint is when it takes over."""
    alarm_step: int = 20
    length: int = 20
    """How long the attack goes on after the alarm; and how long the sensors stay suspect."""
    start: tuple[Range, ...] | None = None
    """The states that an audit starts from. An open end is left to the audit's default."""
    error: tuple[Fraction, ...] | None = None
    """The bound that an audit assumes on the estimate's error, for each state."""
    secures: tuple[str, ...] | None = None
    """The channels that an alarm moves to a protected path. If it is stated, even as empty, the
    guard is the failover that a proof through the alarm is about."""
    latency: int = 1
    """The steps from the alarm until they are there."""


@dataclass(frozen=True, eq=False)
class Model:
    """A discrete-time linear plant with its controller, an observer and detectors.

    ::

        x+ = A x + B ua + E d + w,  y = C x + D ua + F d + v + ay,  ua = u + au
        xhat+ = A xhat + B u + L r,  r = y - C xhat - D u
        u = -K xhat, or -K (xhat + M r) where M is not None

    A `compensator` adds its response to the error, setpoint - y, to u. u and ua saturate at
    `input_limits`. Get a model from `load_model` or `model_from_dict`, which validate it and derive
    what the file implies.

    Attributes
    ----------
    states, inputs, outputs : tuple of str
    declared : int or None
        How many of the states the file named, if not all. The others belong to a transfer function,
        a delay line or the estimate of a disturbance.
    A, B, C, D : ndarray
        The nominal plant, sampled every `dt`, with its delay lines.
    disturbances, disturbance, disturbance_point : tuple
        The names of the inputs d that nobody commands, their ranges, and their operating point.
    E, F : ndarray or None
        How d enters the next state and the reading.
    family, plant
        The plants that the parameters' ranges allow; and the one that is run, if not the nominal.
    compensator : Compensator or None
        The PID loops, the integral action or the linear controller, in state-space form.
    controlled : bool
        False if the file has no [controller].
    setpoint : tuple of Range
        One for each output, or empty if all stay at the operating point.
    rates, durations : tuple
        How fast an attack, a disturbance or a set-point may change, and how long an attack acts.
    K, L, M : ndarray
        The state-feedback gain, the observer's predictor gain, and its filter gain or None.
    W, V, S : ndarray or None
        The covariances of the process noise, the sensor noise and the residual.
    input_noise, drift
        The part of W that enters at the inputs; and what the observer's design adds to W for the
        disturbances that it estimates.
    detector : Detector or None
        The first detector. `detectors` lists them all, and any one's alarm is an alarm.
    more_detectors, stated_tests : tuple
        The detectors after the first; and further tests on the residual, as blocks of the diagram.
    actuator_attack, sensor_attack : tuple of Range
        What the attacker may add to each channel, au and ay.
    safe, initial, initial_error : tuple of Range
        The safe set, and the initial sets of x and of x - xhat.
    name, source, horizon, dt, units, operating_point
        Its labels, the last step that a question covers, and the sampling time.
    process_bound, sensor_bound : tuple of Fraction, or None
        The size of each entry of bounded noise.
    input_limits, output_limits : tuple of Range
        Where the actuators saturate, and the readings outside which there is an alarm.
    constraints, preferred, authentication, recovery
        The tables of those names.
    failover
        In place of `recovery`, for a model that was made from a proof.
    controller, policy, envelope, deployed
        Networks in the loop, and a shield.
    typed, origin
        What the file stated, exactly.
    doubts : tuple of str
        Signs that the file is about another loop than its author means.
    measured, measured_far
        An interval for the detectors' false-alarm rate on a recorded log, if the file states one.
    diagram : Diagram
        The block diagram, from which the loop is run.

    Examples
    --------
    >>> from stealthbound.models import load_model
    >>> model = load_model("ttc")
    >>> model.A.shape, model.detector.kind
    ((2, 2), 'chi2')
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
    """The residual's covariance, where W and V are given."""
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
    initial_error: tuple[Range, ...] | None
    """The range of x_0 - xhat_0. None starts the estimate at zero, wherever the plant starts."""
    authentication: tuple[AuthenticSteps, ...] = ()
    recovery: Recovery | None = None
    controller: Network | None = None
    """Gives u from the estimate, in place of -K."""
    policy: DetectorPolicy | None = None
    envelope: Envelope | None = None
    """`policy` and `envelope` raise alarms beside `detector`. A shield is a detector and an
    envelope beside a policy."""
    deployed: bool = False
    """The simulator runs the networks in their own precision, not in doubles."""
    operating_point: Mapping[str, tuple[Fraction, ...]] = field(default_factory=dict)
    """Under `states`, `inputs` and `outputs`: the physical values that zero stands for. Everything
    else here is a deviation from them. Empty where they are all zero."""
    units: Mapping[str, str] = field(default_factory=dict)
    """By the name of a state, input, output or constraint."""
    typed: Mapping[str, ExactMatrix] = field(default_factory=dict)
    """The matrices that were typed, exactly. A, B, C, D, K, L, M, W or V is here unless it was
    derived; so are the sources of derived ones: A_continuous, B_continuous, Q, R, filter_gain."""
    origin: str | Mapping[str, Any] = field(default="", repr=False)
    """The text or the tables that it was built from."""
    declared: int | None = None
    """How many of the states the user named, if not all. The others are delay lines, a transfer
    function's, or estimates of disturbances."""
    disturbances: tuple[str, ...] = ()
    disturbance: tuple[Range, ...] = ()
    disturbance_point: tuple[Fraction, ...] = ()
    """The disturbances' operating point. Empty where it is zero."""
    E: Array | None = None
    F: Array | None = None
    """The disturbances' way into the next state, and into the reading."""
    setpoint: tuple[Range, ...] = ()
    """For each output. Empty where all stay at the operating point."""
    rates: tuple[Rate, ...] = ()
    durations: tuple[Duration, ...] = ()
    compensator: Compensator | None = None
    controlled: bool = True
    """False if the file has no [controller]. K is then zero, and only logged inputs will do."""
    more_detectors: tuple[Detector, ...] = ()
    """Those after the first."""
    stated_tests: tuple[ResidualTest, ...] = ()
    """Further tests as they stand, for a model that was made from a proof's loop."""
    input_noise: InputNoise | None = None
    """W includes what it does to the state."""
    drift: Array | None = None
    """What the observer adds to W for the disturbances that it estimates. The plant has none."""
    family: Family | None = None
    """The plants that the parameters' ranges allow. A, B and E are the nominal one's."""
    plant: TruePlant | None = None
    """The plant that is run, where it is not the nominal one that the observer assumes."""
    doubts: tuple[str, ...] = ()
    """Signs that the file is about another loop than its author means."""
    failover: Failover | None = None
    """The guard as it stands, for a model that was made from a proof's loop."""
    measured: tuple[Range, tuple[Detector, ...]] | None = None
    """The file's `measured_far`, and the detectors of which it was said."""

    @property
    def measured_far(self) -> Range | None:
        """The false-alarm rate that a log showed, unless the detectors have changed since."""
        same = self.measured and self.measured[1] == self.detectors and not self.policy
        return self.measured[0] if self.measured and same else None

    @property
    def detectors(self) -> tuple[Detector, ...]:
        return (self.detector, *self.more_detectors) if self.detector else self.more_detectors

    @property
    def whole_residual_rule(self) -> Detector | None:
        return self.detector if self.detector and self.detector.reads_whole_residual else None

    @cached_property
    def bank(self) -> tuple[ResidualTest, ...]:
        """The detectors' blocks, but for a first one that reads the whole residual as it is."""
        others = self.detectors[bool(self.whole_residual_rule) :]
        tests = (test for each in others for test in each.tests(self.S, len(self.outputs)))
        return (*tests, *self.stated_tests)

    @cached_property
    def text(self) -> str:
        """The model file that it came from, or one written from its tables. Later changes, such as
        those of `with_detector`, are not in it."""
        return self.origin if isinstance(self.origin, str) else toml_text(self.origin)

    @cached_property
    def diagram(self) -> Diagram:
        """The loop's block diagram. Its inputs `process` and `sensor` are w and v."""
        return wire(self)

    def offset(self, kind: Literal["states", "inputs", "outputs"]) -> Array:
        """Add this to a deviation to get the physical value."""
        return np.zeros(len(getattr(self, kind))) + np.array(
            self.operating_point.get(kind, 0), float
        )

    def label(self, name: str) -> str:
        """The name with its unit, if it has one."""
        return f"{name} [{self.units[name]}]" if name in self.units else name

    @cached_property
    def residues(self) -> ResidualLaw:
        """The law of the residuals when there is no attack."""
        W, V = self._covariances()
        return ResidualLaw(self.A, self.C, self.L, W if self.drift is None else W + self.drift, V)

    @cached_property
    def S_inv(self) -> Array:
        """The inverse of S, exactly symmetric."""
        S = self.residues.S if self.S is None else self.S
        return symmetric(solve_definite(S, np.eye(len(S))))

    @cached_property
    def noise_factors(self) -> tuple[Array, Array]:
        """G and H with G G' = W and H H' = V. Each has as many columns as its rank."""
        W, V = self._covariances()
        return factor(W), factor(V)

    @property
    def white(self) -> bool:
        """Whether residuals are uncorrelated between steps, as they are under the Kalman gain."""
        return self.residues.white

    @cached_property
    def false_alarm_rate(self) -> float:
        """The long-run share of steps at which any detector alarms, with no attack, on the nominal
        plant. Limits play no part in it."""
        return joint_rate(self.detectors, self.residues).value if self.detectors else 0.0

    def _covariances(self) -> tuple[Array, Array]:
        if self.W is None or self.V is None:
            raise InputError(
                f"{self.source}: noise.{'process' if self.W is None else 'sensor'}: missing, and "
                "gaussian noise needs it. Add the covariances process and sensor to [noise], or "
                "choose another noise mode, such as none."
            )
        return self.W, self.V
