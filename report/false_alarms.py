"""How often the detectors alarm with no attacker, in the units of a clock."""

from dataclasses import replace
from typing import Any

from ..models import Model
from ..models.detectors.bank import joint_rate
from ..models.detectors.episodes import episodes
from ..models.stats.rates import Rate
from ..proofs.kernel.loop import Loop
from .html import Section

_TITLE = "False alarms"
_UNITS = (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60))
_RAREST = 1e-15


def false_alarms(
    loop: Loop, model: Model | None, measured: Rate | None = None
) -> tuple[Section, dict[str, Any]]:
    """The section, and its figures as JSON data. `measured` is a learned detector's rate."""
    data: dict[str, Any] = dict.fromkeys(("far", "seconds_per_alarming_step", "seconds_between"))
    if measured:
        return _of_learned(loop, measured, data)
    if reason := _unknown(loop, model):
        text = f"The mean time between false alarms is unknown: {reason}."
        return Section(_TITLE, text), data | {"reason": reason}
    assert model
    if not model.detectors:
        text = "The loop has no detector on its residuals, so none raises a false alarm."
        text += _limits(loop)
        return Section(_TITLE, text), data | {"far": 0.0, "reason": "there is no detector"}
    section, data = _by_design(loop, model, data)
    if not (logged := model.measured_far):
        return section, data
    low, high, dt = float(logged.low), float(logged.high), float(loop.dt)
    often = (
        f"{duration(dt / high)} to {duration(dt / low)}"
        if low
        else f"{duration(dt / high)} or more"
    )
    share = f"{low:g} to {high:g} of steps alarm, one in every {often} (95%, as the model states)"
    facts = [("measured on the plant's log", share), *section.facts]
    after = f"The measured rate is the one to expect. The others are by design. {section.after}"
    return replace(section, facts=facts, after=after), data | {"measured_far": [low, high]}


def _by_design(loop: Loop, model: Model, data: dict[str, Any]) -> tuple[Section, dict[str, Any]]:
    (rate, error, _), dt = joint_rate(model.detectors, model.residues), float(loop.dt)
    if rate < _RAREST or (error or 0) > rate / 2:
        most = max(rate + 3 * (error or 0), _RAREST)
        reason = "they are too rare to count"
        facts = [
            ("mean time between false alarms", f"over {duration(dt / most)}: {reason}"),
            ("share of steps that alarm", f"below {most:.2g}"),
        ]
        data |= {"far": rate, "reason": reason}
        return Section(_TITLE, facts=facts, after=_assumes(loop)), data
    found, reason = episodes(model.detectors, model.residues, rate), None
    if found:
        spread = 2 * (found.error**2 + ((error or 0) / rate) ** 2) ** 0.5
        between = (
            f"{duration(found.steps_apart * dt)}, counting steps in a row that alarm as one alarm "
            f"(simulated, to within {max(spread, 0.01):.0%}; an alarm lasts "
            f"{found.steps_apart * rate:.2f} steps on average)"
        )
    else:
        reason = "how many steps in a row alarm could not be simulated at this rate"
        between = f"at least {duration(dt / rate)}, and longer if alarms cluster: {reason}"
    share = f"{rate:.3g}" + (f" ± {2 * error:.1g}, simulated" if error else "")
    facts = [
        ("mean time between false alarms", between),
        ("share of steps that alarm", f"{share}: one step in every {duration(dt / rate)}"),
    ]
    data = {"far": rate, "seconds_per_alarming_step": dt / rate}
    data |= {"seconds_between": found and found.steps_apart * dt, "reason": reason}
    return Section(_TITLE, facts=facts, after=_assumes(loop)), data


def _of_learned(loop: Loop, rate: Rate, data: dict[str, Any]) -> tuple[Section, dict[str, Any]]:
    dt, reason = float(loop.dt), "how many steps in a row alarm is not measured for a network"
    share = f"{rate.value:.3g} (95%: {rate.low:.3g} to {rate.high:.3g}), simulated in the audit"
    if rate.value:
        share += f": one step in every {duration(dt / rate.value)}"
        data |= {"seconds_per_alarming_step": dt / rate.value}
    between = f"at least {duration(dt / rate.high)}, and longer if alarms cluster: {reason}"
    facts = [("mean time between false alarms", between), ("share of steps that alarm", share)]
    after = "This assumes Gaussian noise with the model's covariances, and no error in the model."
    return Section(_TITLE, facts=facts, after=after), data | {"far": rate.value, "reason": reason}


def duration(seconds: float) -> str:
    unit, size = next(((u, s) for u, s in _UNITS if seconds >= 2 * s), ("s", 1))
    return f"{float(f'{seconds / size:.3g}'):g} {unit}"


def _unknown(loop: Loop, model: Model | None) -> str | None:
    if loop.policy:
        return (
            "a learned detector moves its own threshold, so its rate has no formula. "
            "`stealthbound audit` measures it"
        )
    if model is None:
        return "it is worked out from the model file, and this report has none. Give --model"
    if model.detectors and (model.W is None or model.V is None):
        return "the model gives no covariances in [noise]"
    return None


def _assumes(loop: Loop) -> str:
    left_out = ["errors of the model"] + ["the ranges of the parameters"] * bool(loop.family)
    left_out += ["disturbances"] * bool(loop.disturbances)
    return (
        "This assumes Gaussian noise with the model's covariances, on the nominal plant, in the "
        f"long run. It leaves out {' and '.join(left_out)}, so a real plant often alarms more; "
        f"`stealthbound monitor` measures the rate on a log.{_limits(loop)}"
    )


def _limits(loop: Loop) -> str:
    limited = any(abs(end) != float("inf") for each in loop.output_limits for end in each)
    return " Alarms from the limits on the readings are not counted." * limited
