"""The steps of an import, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, describe, listed, located, suggest
from ..fileio.binary import read_bytes
from ..fileio.files import name_from, write_new
from ..fileio.matlab import is_matlab, read_variables
from ..fileio.toml_tables import check_text
from ..linalg import Array
from ..modelfile.expressions import Parameters
from ..modelfile.realisation import realise
from ..modelfile.schema import PlantTable
from ..size_limits import MAX_NAME
from ..values import positive
from . import loop
from .controller import find_controller, only_pid, read_controller
from .dead_time import read_delays
from .draft import Draft
from .npz import read_arrays
from .plant import read_plant
from .scopes import shape
from .search import choose, systems
from .template import left_to_fill, model_text
from .timing import in_files_unit, read_time, to_seconds


@dataclass(frozen=True, eq=False)
class ImportResult:
    """The answer of `import_plant`.

    Attributes
    ----------
    model : Path
        The model file that was written.
    name, variable : str
        The model's name, and where in the file the plant was.
    time : {"continuous", "discrete"}
    dt : float or None
        The sample time in seconds.
    A, B : ndarray or None
        As read, so never sampled. For a descriptor plant, they are E^-1 A and E^-1 B. Internal
        delays of zero are closed, and time is in seconds. None for a transfer function.
    C, D : ndarray or None
        None where the file has no C.
    found, assumed : tuple of str
        What the file said, and what it did not.
    unused : tuple of str
        The numeric variables beside the plant that were not taken.
    to_fill : mapping
        Each key or table that is missing, and what it is for.
    num, den : list or None
        A transfer function's coefficients, [output][input], highest power first.
    delay, output_delay : list or None
        The dead times in seconds, as the model file has them.
    controller : str or None
        The variable that was taken as the controller, where that is not a gain K.

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import import_plant
    >>> np.savez("tank.npz", A=[[0.9]], B=[[0.5]], C=[[1.0]])
    >>> result = import_plant("tank.npz", time="discrete", dt=1)
    >>> result.A.tolist(), "safe" in result.to_fill
    ([[0.9]], True)
    """

    model: Path
    name: str
    variable: str
    time: str
    dt: float | None
    A: Array | None
    B: Array | None
    C: Array | None
    D: Array | None
    found: tuple[str, ...]
    assumed: tuple[str, ...]
    unused: tuple[str, ...]
    to_fill: Mapping[str, str]
    num: list[Any] | None = None
    den: list[Any] | None = None
    delay: list[Any] | None = None
    output_delay: list[float] | None = None
    controller: str | None = None

    def as_dict(self) -> dict[str, Any]:
        matrices = {"A": self.A, "B": self.B, "C": self.C, "D": self.D}
        return {
            "model": str(self.model),
            "name": self.name,
            "variable": self.variable,
            "time": self.time,
            "dt": self.dt,
            **{key: None if each is None else each.tolist() for key, each in matrices.items()},
            "found": list(self.found),
            "assumed": list(self.assumed),
            "unused": list(self.unused),
            "to_fill": dict(self.to_fill),
            **{k: getattr(self, k) for k in ("num", "den", "delay", "output_delay", "controller")},
        }


def import_plant(
    file: str | Path,
    *,
    dt: float | None = None,
    time: str | None = None,
    variable: str | None = None,
    descriptor: str | None = None,
    feedback: str | None = None,
    observer: str | None = None,
    gains: bool = True,
    name: str | None = None,
    out: str | Path = "stealthbound-out",
    controller: str | None = None,
    delay_unit: str | None = None,
) -> ImportResult:
    """Write a model file for a plant saved from MATLAB or numpy: matrices, or a transfer function.

    Its delays, and a controller, gains and covariances beside it, are taken too. What is missing is
    left as comments.

    Parameters
    ----------
    file : str or Path
        A .mat or .npz file.
    dt : float, optional
        The sample time, in the file's unit. Given alone, the plant is taken as continuous.
    time : {"continuous", "discrete"}, optional
        What the matrices are, where the file does not say.
    variable : str, optional
        Which plant, where there are several.
    descriptor : {"solve", "ignore"}, optional
        Whether a matrix E is that of E x' = A x + B u, or something else.
    feedback : {"negative", "positive"}, optional
        Whether the file's gain means u = -K xhat or u = +K xhat; or its controller C means
        u = C (setpoint - y) or u = +C y.
    observer : {"predictor", "filter"}, optional
        The form of the file's observer gain L.
    gains : bool
        False leaves out the file's K, L and PID.
    name : str, optional
        The model's name. Default: the file's.
    out : str or Path
        The folder to write into. Nothing is overwritten.
    controller : str, optional
        The pid, pidstd, tf, zpk or ss that is the controller. Default: the file's only PID.
    delay_unit : {"steps", "time"}, optional
        What a delay beside a discrete plant's matrices counts.

    Returns
    -------
    ImportResult

    Raises
    ------
    InputError
        If the file is ambiguous. The message lists what was found, and the option that decides.

    Examples
    --------
    >>> import numpy as np
    >>> from stealthbound.models import import_plant
    >>> np.savez("cart.npz", A=[[0, 1], [0, -0.2]], B=[[0], [0.5]], C=[[1, 0]])
    >>> import_plant("cart.npz", time="continuous", dt=0.05).model.name
    'cart.toml'
    """
    _one_of("--time", time, "continuous", "discrete")
    _one_of("--descriptor", descriptor, "solve", "ignore")
    _one_of("--feedback", feedback, "negative", "positive")
    _one_of("--observer", observer, "predictor", "filter")
    _one_of("--delay-unit", delay_unit, "steps", "time")
    if controller is not None and not gains:
        raise InputError("--controller: found together with --no-gains. Give one of them.")
    dt = None if dt is None else float(positive(dt, "--dt"))
    if name is not None and not (name.strip() and name.isprintable() and len(name) <= MAX_NAME):
        raise InputError(
            f"--name: found {describe(name)}. Give 1 to {MAX_NAME} printable characters."
        )
    path = Path(file)
    with located(str(file)), np.errstate(all="ignore"):
        variables = _variables(path)
        own = None if controller is None else find_controller(variables, controller)
        plant = choose(variables, variable, time, dt is not None, controller)
        draft = read_plant(plant, descriptor)
        read_time(draft, dt)
        loop.read_covariances(draft)
        if gains:
            loop.read_gains(draft, with_K=own is None)
            own = own or only_pid(draft, variables)
        loop.resolve_time(draft, time, in_files_unit(draft, dt))
        read_delays(draft, delay_unit)
        loop.resolve_gains(draft, None if own else feedback, observer)
        _require_settled(draft)
        to_seconds(draft)
        if draft.transfer:
            realise(PlantTable(**draft.plant_table()), Parameters({}))
        if own:
            read_controller(draft, own, feedback)
            _require_settled(draft)
        taken = (plant.name, own and own.name)
        others = [e.name for e in systems(variables)[0] if e.transfer and e.name not in taken]
        if others:
            draft.assumed.append(
                f"{plant.name} is the plant, and {listed(others)} no part of the loop. "
                "--variable and --controller choose otherwise"
            )
    assert draft.time
    beside = [s.label(k) for s in draft.homes for k, value in s.variables.items() if shape(value)]
    name = name or name_from(path, "plant")
    with located(f"{file}, as a model file"):
        check_text(text := model_text(draft, name, path.name))
    return ImportResult(
        write_new(out, f"{name}.toml", text),
        name,
        plant.name,
        draft.time,
        draft.dt,
        None if draft.transfer else draft.A,
        None if draft.transfer else draft.B,
        draft.C,
        draft.D,
        tuple(draft.found),
        tuple(draft.assumed),
        tuple(label for label in beside if label not in draft.used),
        left_to_fill(draft),
        *(draft.transfer or (None, None)),
        *(each and np.array(each, float).tolist() for each in (draft.delay, draft.output_delay)),
        controller=own.name if own else None,
    )


def _require_settled(draft: Draft) -> None:
    if draft.doubts or draft.time is None:
        doubts = (f"  {each}" for each in draft.doubts)
        raise InputError("\n".join([f"found {'; '.join(draft.found)}.", *doubts]))


def _one_of(flag: str, value: str | None, *choices: str) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{flag}: found {describe(value)}. {suggest(str(value), choices)}")


def _variables(path: Path) -> dict[str, Any]:
    data = read_bytes(path)
    if data.startswith(b"PK"):
        return read_arrays(data)
    if is_matlab(data):
        return read_variables(path, dense=False)
    if data.startswith(b"\x93NUMPY"):
        raise InputError("found a single array. Save them all: numpy.savez(file, A=A, B=B, C=C).")
    raise InputError(
        "neither a MATLAB file of v5 to v7.3 nor an .npz file. In MATLAB or Octave, save the plant "
        "with '-v7'; in Python, with numpy.savez."
    )
