"""Safety verification: can an attacker take the loop out of its safe set?"""

from pathlib import Path
from typing import Unpack

from ...models import Model
from ..options import Options, resolve_options
from .approach import Approach
from .stealthy import CertifyResult, attack_proof, decide

__all__ = ["Approach", "CertifyResult", "attack_proof", "certify", "decide"]


def certify(
    model: Model | str | Path, *, through_alarm: bool = False, **options: Unpack[Options]
) -> CertifyResult:
    """Prove that no stealthy attack leaves the safe set within the horizon, or find the quickest.

    This is bounded-horizon safety verification of an observer-based loop under false-data
    injection. The attacker adds au to the actuators and ay to the sensors that it holds::

        u     = -K xhat                          the command
        y     = C x + D (u + au) + v + ay        the reading
        r     = y - C xhat - D u                 the residual
        x+    = A x + B (u + au) + w
        xhat+ = A xhat + B u + L r

    u and u + au saturate where the model has limits. An attack succeeds at step k if the detector,
    which watches r, raises no alarm at steps 0..k-1 and x_k is outside the safe set. The attacker
    knows the model and the noise, and the loop may start anywhere in its initial set.

    Parameters
    ----------
    model : Model, str or Path
        The loop: a `Model`, a model file, or a bundled name such as "ttc".
    through_alarm : bool
        Also cover what follows the first alarm: the model's own controller has to keep the state
        safe, and bring it to the preferred region, as its [recovery] table says. The result is then
        a `ThroughAlarmResult`.
    **options
        Any of `Options`. The usual ones:

        - horizon: the last step covered, or "inf". Default: the model's.
        - noise: "gaussian" (the default), "bounded" or "none".
        - risk: under Gaussian noise, the probability that "safe" fails. Default: 1e-6.
        - detector, window, threshold, far: a detector in place of the model's.
        - protect: names of sensors and actuators to take away from the attacker.
        - timeout: in seconds, after which the verdict is "unknown". Default: 300.
        - out: a folder for the proof file. Default: nothing is written.

    Returns
    -------
    CertifyResult
        `verdict` is "safe", "unsafe" (at `attack_step`) or "unknown" (see `reason`). Read
        `headline` too: it warns if every run alarms, or if the loop fails with no attacker.

    Raises
    ------
    InputError
        If the model or an option is wrong, or the model has no safety limit.

    Examples
    --------
    >>> from stealthbound.verify import certify
    >>> result = certify("ttc", noise="none")
    >>> print(result.headline)
    UNSAFE: a stealthy attack takes ttc out of its safe set at step 31 (3.1 s).
    >>> print(certify("ttc", noise="none", horizon=30).verdict)
    safe
    """
    setting = resolve_options(model, **options)
    if through_alarm:
        from .through_alarm import decide_through_alarm

        return decide_through_alarm(setting)
    return decide(setting)
