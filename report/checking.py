"""What `check` prints."""

from collections.abc import Iterator

from ..proofs import CheckResult
from .text import line


def headline(result: CheckResult) -> str:
    if not result.valid:
        return f"REJECTED: {result.reason}."
    if (step := result.every_run_alarms_by) is not None and not result.required:
        return f"VALID, BUT EMPTY: the proof holds, and every run alarms by step {step}."
    return "VALID: the proof holds."


def checked(result: CheckResult) -> Iterator[str]:
    yield headline(result)
    yield line("claim", result.claim)
    if (step := result.every_run_alarms_by) is not None:
        yield line("empty", f"no run is stealthy past step {step}, so the rest says nothing")
    if result.valid or result.unmet:
        changed = result.proof.overrides.keys() - {"horizon", "noise"}
        about = f"the loop is that of {result.model}"
        about += ", but for the settings that it was asked with" if changed else ""
        yield line("model", about if result.model else "not compared: use --model")
        yield from (line("note", note) for note in result.notes)
    if result.required:
        yield line("required", result.required)
