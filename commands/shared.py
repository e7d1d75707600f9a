"""What the commands share: flags, output, and exit codes."""

import inspect
import json
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from typer.core import TyperCommand

from ..models.detectors.kinds import CHOICES, DETECTOR_FLAGS, FLAGS, kinds_with

DONE, NEGATIVE, BAD_INPUT, UNKNOWN, FAULT = range(5)
EXIT_CODES = {"safe": DONE, "unsafe": NEGATIVE, "unknown": UNKNOWN}

ThroughAlarm = Annotated[
    bool,
    typer.Option("--through-alarm", help="Also cover the recovery that follows the first alarm."),
]
ModelArgument = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, or a bundled name such as ttc.")
]


@dataclass(frozen=True)
class Outcome:
    data: Callable[[], Mapping[str, Any]]
    lines: Callable[[], Iterable[str]]
    code: int = DONE
    plotted: object = None
    """The result that --plot draws."""


Command = TypeVar("Command", bound=Callable[..., Outcome])

# name: (type, default, metavar, help)
_FLAGS: dict[str, tuple[Any, Any, str | None, str]] = {
    "horizon": (str | None, None, "STEPS", "The last step to cover, or inf. Default: the model's."),
    "noise": (str | None, None, "none|bounded|gaussian", "The noise. Default: gaussian."),
    "risk": (float | None, None, "P", "Gaussian: the chance of failure allowed. Default: 1e-6."),
    "sigmas": (float | None, None, "KAPPA", "Gaussian: kappa itself, in place of --risk."),
    "detector": (
        str | None,
        None,
        "|".join(CHOICES),
        "The detector's kind, in place of the model's.",
    ),
    **{
        name: (kind | None, None, metavar, f"The {kinds_with(name)} detector's {meaning}.")
        for name, kind, metavar, meaning in FLAGS.values()
    },
    "protect": (list[str] | None, None, "CHANNEL", "Take it from the attacker. Repeatable."),
    "authenticate": (list[str] | None, None, "SENSOR=F/P", "It is authentic F steps in every P."),
    "threshold": (float | None, None, "T", "The detector's threshold."),
    "far": (float | None, None, "RATE", "Set the threshold from this false-alarm rate."),
    "controller": (Path | None, None, "NET", "A network that gives u from the estimate."),
    "detector_policy": (Path | None, None, "NET", "A network or a run that acts as the detector."),
    "scaling": (
        list[str] | None,
        None,
        "none|env|physical|FILE",
        "The scaling that the controller was trained under: make_env's, the operating point, "
        "VecNormalize's file, or a TOML file of offsets and scales. Repeatable.",
    ),
    "detector_scaling": (list[str] | None, None, "none|env|FILE", "The same for the detector."),
    "shield": (bool, False, None, "Add fixed limits that hold whatever the policy does."),
    "engine": (str | None, None, "auto|smt|conic", "Default: auto, whose proofs can be checked."),
    "solver": (str | None, None, "z3|cvc5", "What the smt engine runs. Default: z3."),
    "timeout": (
        float | None,
        None,
        "SECONDS",
        "End the whole command after this long. Default: 300; none for sweep.",
    ),
    "sheet": (str | None, None, "NAME", "The workbook's sheet."),
    "decimal": (str | None, None, "point|comma", "The decimal mark, where it is in doubt."),
    "time_unit": (
        str | None,
        None,
        "s|ms|us|ns|min|h|d",
        "Default: the header's unit, or else seconds.",
    ),
    "dates": (str | None, None, "dmy|mdy|ymd", "The order in a date such as 01/02/2024."),
    "smtlib": (bool, False, None, "Also write the question as SMT-LIB."),
    "out": (Path, Path("stealthbound-out"), "DIR", "The folder for the files written."),
    "plot": (Path | None, None, "FILE", "Also save a picture: .png, .svg or .pdf."),
    "force": (bool, False, None, "Let --plot replace an existing file."),
    "json": (bool, False, None, "Print one JSON object."),
}
DETECTOR = DETECTOR_FLAGS
NOISE = ("noise", "risk", "sigmas")
SCALING = ("scaling", "detector_scaling")
NETWORKS = ("controller", "detector_policy", *SCALING, "shield")
READING = ("sheet", "decimal", "time_unit", "dates")
PLOT = ("plot", "force")
SEARCH = ("engine", "solver", "timeout", "smtlib", "out", "progress")
QUESTION = ("horizon", *NOISE, *DETECTOR, "protect", "authenticate", *SEARCH)


def flags(*names: str) -> Callable[[Command], Command]:
    """Give a command these shared flags, which reach it as keywords. `progress` is no flag: it is
    a callback that shows progress on standard error."""

    def mark(command: Command) -> Command:
        command.__dict__["shared"] = names
        return command

    return mark


def takes_lists(*names: str) -> Callable[[Command], Command]:
    """Let these flags take several words, as in `fit LOG --inputs a b`, if LOG comes first."""

    class Spread(TyperCommand):
        def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
            words, flag = args[:1], None
            for before, word in pairwise(args):
                if word.startswith("-"):
                    flag = word if word in names and not args[0].startswith("-") else None
                words += [flag, word] if flag and flag not in (before, word) else [word]
            return super().parse_args(ctx, words)

    def mark(command: Command) -> Command:
        command.__dict__["parser"] = Spread
        return command

    return mark


def register(app: typer.Typer, commands: Mapping[str, Callable[..., Outcome]]) -> None:
    for name, command in commands.items():
        parser = command.__dict__.get("parser")
        app.command(name, cls=parser, help=command.__doc__)(_wrapped(command))


def _wrapped(command: Callable[..., Outcome]) -> Callable[..., None]:
    shared = (*command.__dict__.get("shared", ()), "json")

    def run(**arguments: Any) -> None:
        raise typer.Exit(_perform(command, arguments, shared))

    own = inspect.signature(command).parameters.values()
    parameters = [each for each in own if each.kind is not each.VAR_KEYWORD]
    for name in (name for name in shared if name in _FLAGS):
        kind, default, metavar, text = _FLAGS[name]
        option = typer.Option(
            f"--{name.replace('_', '-')}", metavar=metavar, help=text, show_default=bool(default)
        )
        parameters.append(
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=default,
                annotation=Annotated[kind, option],
            )
        )
    run.__dict__["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _perform(
    command: Callable[..., Outcome], arguments: dict[str, Any], shared: tuple[str, ...]
) -> int:
    from ..report.terminal import ProgressLine, say

    as_json = arguments.pop("json")
    try:
        plot = arguments.pop("plot") if "plot" in shared else None
        # A command that writes other files too has a --force of its own.
        force = arguments.pop("force") if "force" in shared else arguments.get("force", False)
        if plot:
            from ..report.plot_file import check_plot_path

            check_plot_path(plot, force)
        with ProgressLine() as line:
            outcome = command(**arguments, **({"progress": line} if "progress" in shared else {}))
        if plot:
            outcome = _with_plot(outcome, plot, force)
        lines = [json.dumps(outcome.data(), allow_nan=False)] if as_json else list(outcome.lines())
    except Exception as error:
        code = BAD_INPUT if _is_bad_input(error) else FAULT
        message = str(error)
        if code == FAULT:
            place = traceback.extract_tb(error.__traceback__)[-1]
            message = (
                f"a fault in stealthbound, not in your input: {error!r} at "
                f"{Path(place.filename).name}:{place.lineno}. Please report it."
            )
        say(f"error: {message}".splitlines(), sys.stderr)
        if as_json:
            say([json.dumps({"error": message})])
        return code
    say(lines)
    return outcome.code


def _with_plot(outcome: Outcome, path: Path, force: bool) -> Outcome:
    from ..report.plot_file import write_plot
    from ..report.text import line

    written = str(write_plot(outcome.plotted, path, force))
    return Outcome(
        lambda: {**outcome.data(), "plot": written},
        lambda: [*outcome.lines(), line("plot", written)],
        outcome.code,
    )


def _is_bad_input(error: Exception) -> bool:
    from ..models.errors import InputError
    from ..proofs import ProofFormatError

    return isinstance(error, InputError | ProofFormatError)
