"""Why a log does not fit its model: first faults of the recording, then of the residuals."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ...models import Model
from ...models.errors import listed
from ...models.logs import SamplingReport
from .advice import Advice, conservative
from .assumptions import Finding
from .command_lines import Commands
from .diagnosis import Diagnosis
from .profile import LEAST_ROWS, Profile, Sample, grids_of

_TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "min": 60, "h": 3600, "d": 86400}


def advise(
    model: Model,
    findings: Sequence[Finding],
    profile: Profile,
    sampling: SamplingReport | None,
    commands: Commands,
    guessed: bool,
) -> tuple[Advice, ...]:
    """The likeliest cause first. `guessed` says that the columns were matched by their order."""
    if sampling and not sampling.matches_dt:
        return (_sample_time(model, sampling.period, commands),)
    failed = {each.name: each for each in findings if each.status == "violated"}
    sample = profile.sample(LEAST_ROWS)
    untested = findings[0].status == "untested" and sample and sample.alarm.mean() > 0.2
    found = list(_stuck(model, profile))
    for name in found[0].sensors if found else ():  # What else is wrong is told from the rest.
        steps, first, _ = profile.frozen[model.outputs.index(name)]
        sample = sample and sample.part((sample.steps < first) | (sample.steps > first + steps + 5))
        sample = sample if sample and len(sample.steps) >= LEAST_ROWS else None
    if (failed or untested) and sample and model.S is not None:
        worse = {name for name, each in failed.items() if not each.conservative}
        if worse or untested:
            tests = worse | ({"mean", "covariance", "whiteness"} if untested else set())
            found += Diagnosis(model, sample, commands).causes(tests, bool(found))
            found = _columns(model, commands) * guessed + found
        elif not found:
            found.append(conservative(commands))
    if sampling and sampling.gap_count > max(profile.rows / 20, 3):
        found.append(_gaps(sampling, profile.rows))
    return tuple(found)


def _sample_time(model: Model, period: float, commands: Commands) -> Advice:
    dt = float(model.dt)
    found = f"the log has a sample every {period:.4g} s, and the model was made for {dt:g} s"
    for unit, seconds in _TIME_UNITS.items():
        if abs(period * seconds / dt - 1) < 0.03 and "--time-unit" not in commands.monitor:
            again = (*commands.monitor, "--time-unit", unit)
            return Advice(
                "sample_time", (), found, f"The times fit if they are in {unit}", (again,)
            )
    remedy = "A discrete model holds at its own sample time alone: log at that, or fit a new one"
    if "A_continuous" in model.typed:
        remedy = f"Write dt = {period:.4g} in [plant], and then calibrate, as noise is per step"
        return Advice("sample_time", (), found, remedy, (commands.calibrate,))
    return Advice("sample_time", (), found, remedy, (commands.fit,))


def _gaps(sampling: SamplingReport, rows: int) -> Advice:
    found = f"{sampling.gap_count} of {rows} rows follow a gap, and each is taken for one step"
    return Advice("gaps", (), found, "Export the log at one fixed rate")


def _columns(model: Model, commands: Commands) -> list[Advice]:
    if len(names := model.outputs + model.inputs) == 1:
        return []
    again = (*commands.monitor, *(w for name in names[:8] for w in ("--column", f"{name}=NUMBER")))
    found = "the log has no header, and the order of its columns was assumed"
    return [Advice("columns", (), found, "Check that first, and give each one's number", (again,))]


def _stuck(model: Model, profile: Profile) -> Iterator[Advice]:
    """A valve that is often shut, or a coarse converter, repeats its value at other times too."""
    said, sample = {}, profile.sample(1)
    for i, (steps, first, value) in profile.frozen.items():
        name, others = model.outputs[i], profile.rows - steps
        if others >= LEAST_ROWS:
            usual = (profile.repeats[i] - steps + 2) / (others + 1)
            chance = math.log(profile.rows) + (steps - 1) * math.log(max(usual, 1e-9))
            levels = len(np.unique(sample.logged[:, i])) if sample else 0
            stuck = usual < 0.1 and chance < -20 and levels > 2 and value != 0
            stuck = stuck or (usual < 0.01 and levels > 2)
        else:
            stuck = steps >= 2 * LEAST_ROWS and _should_move(model, sample, i, value)
        if stuck:
            said[name] = f"{name} stays at {value:.7g} for {steps} steps from step {first}"
    if said:
        remedy = (
            "Check the sensor and its export, since a failed, saturated, held or forged reading "
            "looks like this. Do not calibrate on those steps"
        )
        yield Advice("stuck", tuple(said), listed(list(said.values()), 3), remedy)


def _should_move(model: Model, sample: Sample | None, i: int, value: float) -> bool:
    """Of a reading that never changes. It may have been constant when the model was made, or be
    rounded to one value, or belong to a pump that stays off."""
    if model.S is None or sample is None:
        return False
    if not np.ptp(sample.logged[:, : len(model.outputs)], axis=0).any():
        return True
    if 0 < abs(value - model.offset("outputs")[i]) < grids_of(model, sample)[i]:
        return False
    if value in (0, 1):
        ratios = ((sample.r @ model.S_inv) ** 2).mean(axis=0) / np.diag(model.S_inv)
        return ratios[i] > max(4, ratios.max() / 2)
    return (sample.r[:, i] ** 2).mean() > 1e-3 * model.S[i, i]
