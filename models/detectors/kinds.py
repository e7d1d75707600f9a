"""The list of the kinds of detector. The command line reads it, so it must not load numpy."""

from typing import NamedTuple


class Flag(NamedTuple):
    """How the command line takes one of a kind's parameters."""

    name: str
    type: type
    metavar: str
    meaning: str


# kind, which is also its module's name: (its class, its flags). The first is the one to suggest.
LISTED: dict[str, tuple[str, list[Flag]]] = {
    "chi2": ("ChiSquared", [Flag("window", int, "STEPS", "window")]),
    "cusum": ("Cusum", [Flag("bias", float, "B", "bias")]),
    "mewma": ("Mewma", [Flag("beta", float, "B", "weight on the newest residual")]),
    "bound": ("Bound", []),
    "cusum-abs": ("AbsoluteCusum", [Flag("bias", float, "B", "bias")]),
    "cusum-signed": ("PageCusum", [Flag("bias", float, "B", "bias")]),
    "filter": ("Filter", []),
}
CHOICES = (*LISTED, "none")
FLAGS = {flag.name: flag for _, flags in LISTED.values() for flag in flags}
DETECTOR_FLAGS = ("detector", *FLAGS, "threshold", "far")
DETECTOR_OPTIONS = (*DETECTOR_FLAGS, "threshold_factor")
"""What a proof may record. `design` scales the thresholds of several detectors by the last."""


def kinds_with(parameter: str) -> str:
    *others, last = (
        kind for kind, (_, flags) in LISTED.items() if parameter in (f.name for f in flags)
    )
    return f"{', '.join(others)} or {last}" if others else last
