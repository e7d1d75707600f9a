"""What `check` prints."""

from collections.abc import Iterator

from ..proofs import CheckResult
from ..proofs.kernel.claims import Attack, Escapes, FailsThroughAlarm
from ..proofs.wording import number, sizes_text
from .terminal import line

_LARGE_RISK = 0.01
_LARGE_KAPPA = 10
"""Noise this large along any one direction has a chance below 1e-23."""


def headline(result: CheckResult) -> str:
    if not result.valid:
        return f"REJECTED: {result.reason}."
    if (step := result.every_run_alarms_by) is not None and not result.required:
        return f"VALID, BUT EMPTY: the proof holds, and every run alarms by step {step}."
    noise, risk = result.proof.loop.noise, result.findings and result.findings.risk
    if risk and risk > _LARGE_RISK and not result.required:
        return f"VALID, BUT RISKY: the proof holds, and its chance of failing is {number(risk, 3)}."
    by_run = isinstance(result.proof.claim, Attack | Escapes | FailsThroughAlarm)
    if by_run and noise.kappa > _LARGE_KAPPA:
        return f"VALID, BUT FAR-FETCHED: the run may use {number(noise.kappa, 3)} sigmas of noise."
    return "VALID: the proof holds."


def checked(result: CheckResult, uncompared: str = "use --model") -> Iterator[str]:
    yield headline(result)
    yield line("claim", result.claim)
    if (step := result.every_run_alarms_by) is not None:
        yield line("empty", f"no run is stealthy past step {step}, so the rest says nothing")
    if result.valid or result.unmet:
        if sizes := sizes_text(result.proof.loop):
            yield line("sizes", sizes)
        changed = result.proof.overrides.keys() - {"horizon", "noise"}
        about = f"the loop is that of {result.model}"
        about += ", but for the settings that it was asked with" if changed else ""
        yield line("model", about if result.model else f"not compared: {uncompared}")
        yield from (line("note", note) for note in result.notes)
    if result.required:
        yield line("required", result.required)
