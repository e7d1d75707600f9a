"""Finding the plants in a file, and choosing one."""

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from ..errors import InputError, listed, suggest
from .internal_delays import internal_channels
from .scopes import PIDS, Scope, class_of, fitted, scopes, shape, size_text
from .transfer import read_transfer, transfer_keys

# Names of A, B, C and D, and the kind of time that they state.
_FAMILIES: list[tuple[str, str, str, str, str | None]] = [
    ("A", "B", "C", "D", None),
    ("Ad", "Bd", "Cd C", "Dd D", "discrete"),
    ("A_d", "B_d", "C_d C", "D_d D", "discrete"),
    ("Ac", "Bc", "Cc C", "Dc D", None),
    ("A_c", "B_c", "C_c C", "D_c D", None),
    ("Phi", "Gamma Gam", "C H", "D J", "discrete"),
    ("F", "G", "C H", "D J", None),
]
_OTHER_SYSTEMS = ("frd", "idss", "idtf", "idproc", "genss", "uss", "sparss", "mechss")
_MOST_LISTED = 12


@dataclass(frozen=True)
class FoundPlant:
    """The keys of one plant's matrices in a scope."""

    scope: Scope
    A: str
    B: str
    C: str | None
    D: str | None
    time: str | None
    sizes: tuple[int, int, int | None]
    transfer: tuple[str, ...] | None = None
    """For a transfer function: num and den, or z, p and k. A and B are then the first two."""

    @property
    def name(self) -> str:
        return self.scope.path if self.scope.is_object else self.scope.label(self.A)

    @property
    def summary(self) -> str:
        keys = ", ".join(self.scope.label(k) for k in (self.A, self.B, self.C, self.D) if k)
        sizes = ", ".join(
            f"{size} {word}{'s' * (size != 1)}"
            for size, word in zip(self.sizes, ("state", "input", "output"))
            if size
        )
        kind = self.scope.kind
        return f"{f'the {kind} object {self.name}' if kind else keys} ({sizes})"


def systems(variables: Mapping[str, Any]) -> tuple[list[FoundPlant], list[str]]:
    """All that could be a plant, and why some others could not."""
    plants: list[FoundPlant] = []
    misfits: list[str] = []
    for scope in scopes(variables):
        for each in _candidates(scope):
            if isinstance(each, FoundPlant):
                plants.append(each)
            else:
                misfits.append(each)
    return plants, misfits


def choose(
    variables: Mapping[str, Any],
    variable: str | None,
    time: str | None,
    sampled: bool,
    controller: str | None = None,
) -> FoundPlant:
    plants, misfits = systems(variables)
    plants = [each for each in plants if each.name != controller]
    if not plants:
        raise InputError(f"found no plant. {_cause(variables, misfits)}")
    if variable is not None:
        named = (
            [each for each in plants if each.name == variable]
            or [each for each in plants if each.scope.path == variable]
            or [each for each in plants if each.name.casefold() == variable.casefold()]
        )
        if not named:
            advice = suggest(variable, [each.name for each in plants])
            raise InputError(
                " ".join([f"--variable: {variable} is no plant.", *misfits[:3], advice])
            )
        plants = named
    # Matrices win over a transfer function, and an object over loose coefficients.
    plants = (
        [each for each in plants if not each.transfer]
        or [each for each in plants if each.scope.is_object]
        or plants
    )
    # A and Ad side by side are one plant before and after sampling: the kind of time picks one.
    twins = len(plants) == 2 and plants[0].scope is plants[1].scope
    if twins and (time or sampled) and sum(each.time == "discrete" for each in plants) == 1:
        plants = [each for each in plants if (each.time == "discrete") == (time == "discrete")]
    if len(plants) > 1:
        lines = [
            f"  --variable {shlex.quote(each.name)}: {each.summary}"
            + (f", {each.time}" if each.time else "")
            for each in plants[:_MOST_LISTED]
        ]
        if not controller and any(each.scope.is_object for each in plants):
            lines.append("If one is the controller, name it with --controller.")
        raise InputError("\n".join([f"found {len(plants)} plants. Choose one:", *lines]))
    return plants[0]


def _candidates(scope: Scope) -> Iterator[FoundPlant | str]:
    """Each plant, or why matrices with a plant's names are not one."""
    if scope.kind in PIDS:
        return
    if keys := transfer_keys(scope):
        yield _transfer_function(scope, keys)
    before = 0
    for a, b, c, d, time in _FAMILIES:
        for A in [key for key in scope.variables if key.casefold() == a.casefold()]:
            # Beside A and B, an F and a G are more often a gain and the noise's input.
            if not shape(scope.variables[A]) or (a == "F" and before):
                continue
            B, C, D = (scope.find(*names.split(), like=A) for names in (b, c, d))
            each = _fit(scope, A, B, C, D, time)
            before += isinstance(each, FoundPlant)
            yield each
    if scope.kind == "ss" and not scope.find("A"):
        yield f"The ss object {scope.path} has no states."


def _transfer_function(scope: Scope, keys: tuple[str, ...]) -> FoundPlant | str:
    try:
        num, _ = read_transfer(scope, keys)
    except InputError as error:
        return str(error).removesuffix(" Correct it.")
    sizes = (0, len(num[0]), len(num))
    return FoundPlant(scope, keys[0], keys[1], None, None, _own_time(scope), sizes, keys)


def _own_time(scope: Scope) -> str | None:
    if scope.is_object and (key := scope.find("Ts")):
        return "discrete" if scope.matrix(key, 1, 1).item() else "continuous"
    return None


def _fit(
    scope: Scope, A: str, B: str | None, C: str | None, D: str | None, time: str | None
) -> FoundPlant | str:
    values, n = scope.variables, (shape(scope.variables[A]) or (0,))[0]
    first = f"{scope.label(A)} is {size_text(values[A])}"
    if not fitted(values[A], n, n):
        return f"{first}, which is not square."
    if B is None:
        return f"{first}, but there is no input matrix B beside it."
    if not (inputs := fitted(values[B], n, None)):
        return f"{first}, but {scope.label(B)} is {size_text(values[B])}, not {n} x inputs."
    outputs = fitted(values[C], None, n) if C else None
    if C and not outputs:
        return f"{first}, but {scope.label(C)} is {size_text(values[C])}, not outputs x {n}."
    hidden = internal_channels(scope)
    if hidden and min(inputs[1], outputs[0] if outputs else 0) <= hidden:
        return f"{first}, but it has no inputs or no outputs beside those of its internal delays."
    time = _own_time(scope) or time
    sizes = (n, inputs[1] - hidden, outputs[0] - hidden if outputs else None)
    return FoundPlant(scope, A, B, C, D, time, sizes)


def _cause(variables: Mapping[str, Any], misfits: list[str]) -> str:
    if not variables:
        return "The file has no variables at all. Save it again with the plant in the workspace."
    if misfits:
        return " ".join(misfits[:3]) + " Correct that, and save it again."
    for name, value in variables.items():
        if class_of(value) in _OTHER_SYSTEMS:
            return f"{name} is a {class_of(value)} object. In MATLAB, save ss({name}) instead."
    folded = {name.casefold(): value for name, value in variables.items()}
    if any(isinstance(folded.get(name), list) for name in ("w", "weights")):
        return (
            "It holds the layers of a neural network. Use it with: "
            "stealthbound audit MODEL --controller FILE"
        )
    if not find_spec("matio") and any(isinstance(each, dict) for each in variables.values()):
        return "If it holds an ss object, that needs mat-io. Run: pip install 'stealthbound[mat]'"
    held = [
        f"{name[:40]} ({size_text(value)})" if shape(value) else name[:40]
        for name, value in variables.items()
    ]
    return f"It holds {listed(held)}. Save matrices named A, B and C, or an ss or tf object."
