"""Write the observer, the detectors and the recovery guard as C."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...models import InputError, Model, bundled_models, load_model, with_detector
from ...models.fileio.files import write_named
from ...models.guard import Guard
from ...models.logs.cells import LARGEST
from ...models.runs import TrainedRun, is_run, load_run
from ...models.simulation.batch_guard import guarded_loop
from ...models.simulation.failover import fails_over
from ...proofs.wording import fingerprint
from ..codegen.fingerprints import fingerprints
from ..codegen.names import c_name, chosen_name
from ..codegen.precision import Stray, stray
from ..codegen.program import generate
from ..codegen.rules import require_code
from ..network_options import NETWORK_OPTIONS
from ..options import MODEL_OPTIONS, overridden
from .check import CheckResult, check

_TOO_FAR = 1e-3
"""A statistic that strays by more than this share of its threshold draws a warning."""


@dataclass(frozen=True, eq=False, repr=False)
class ExportResult:
    """A loop as C99: a header and a source file.

    Attributes
    ----------
    model : Model
        With the detectors that were exported.
    name : str
        The C name: the stem of both files, and the prefix of every name in them.
    header_text, source_text : str
    header, source : Path or None
        The files, if they were written.
    tests : tuple of str
        What each entry of the state's `statistic` is.
    guard : {"supervisor", "failover"} or None
        The recovery guard, if the code has one.
    fingerprints : mapping
        Those that proofs about this loop carry, by their noise; or under `proof`, that of the
        one given; or with no controller, under `model`, its own. `fingerprint` is the first.
    checksum, table_bytes : int
        The CRC-32 of the coefficients, which the self-test verifies, and their size.
    stray : Stray or None
        With `float32`: a statistic's largest error over `steps` simulated steps, `relative` to its
        threshold and `absolute`, and the number of `changed_alarms`.
    notes : tuple of str

    Examples
    --------
    >>> from stealthbound.verify import export
    >>> export("ttc").tests
    ('chi2 on position, window 5, threshold 12',)
    """

    model: Model
    name: str
    header_text: str
    source_text: str
    header: Path | None
    source: Path | None
    tests: tuple[str, ...]
    guard: str | None
    fingerprints: Mapping[str, str]
    checksum: int
    table_bytes: int
    stray: Stray | None
    notes: tuple[str, ...]

    @property
    def fingerprint(self) -> str:
        return next(iter(self.fingerprints.values()))

    def __repr__(self) -> str:
        return f"<ExportResult {self.name}.h and {self.name}.c, loop {self.fingerprint}>"

    def as_dict(self) -> dict[str, Any]:
        return {
            "model": self.model.name,
            "name": self.name,
            "header": self.header and str(self.header),
            "source": self.source and str(self.source),
            "files": [str(each) for each in (self.header, self.source) if each],
            "outputs": list(self.model.outputs),
            "inputs": list(self.model.inputs),
            "dt": float(self.model.dt),
            "tests": list(self.tests),
            "guard": self.guard,
            "fingerprint": self.fingerprint,
            "fingerprints": dict(self.fingerprints),
            "checksum": f"{self.checksum:08X}",
            "table_bytes": self.table_bytes,
            "precision": "float32" if self.stray else "float64",
            "stray": self.stray and self.stray.as_dict(),
            "notes": list(self.notes),
        }


def export(
    model: Model | TrainedRun | str | Path,
    *,
    c: bool = True,
    out: str | Path | None = None,
    name: str | None = None,
    float32: bool = False,
    proof: str | Path | None = None,
    force: bool = False,
    **detector: Any,
) -> ExportResult:
    """Generate C99 for the loop's observer and detectors, with a self-test.

    `NAME_step` raises the alarms that `monitor` does with logged inputs. For a training run, or a
    model whose [recovery] has `secures`, `NAME_guard_step` also gives the commands of `Guard`.

    Parameters
    ----------
    model : Model, TrainedRun, str or Path
        A model, its file or a bundled name; or a training run or its folder.
    c : bool
        The language. C is the only one.
    out : str or Path, optional
        The folder for NAME.h and NAME.c. Default: nothing is written.
    name : str, optional
        The C name. Default: the model's, made safe.
    float32 : bool
        Compute in single precision, and measure how far that takes the statistics.
    proof : str or Path, optional
        A proof about this model or run. It is checked, the code gets the detector settings that
        it records, and the header its fingerprint.
    force : bool
        Replace files that exist.
    **detector
        The keywords of `with_detector`. A run takes none.

    Returns
    -------
    ExportResult

    Raises
    ------
    InputError
        If a file exists, the name is not safe, a detector has no C code, or the proof does not
        hold for this loop.

    Examples
    --------
    >>> from stealthbound.verify import export
    >>> result = export("two-sensor", out="firmware", far=0.001)
    >>> result.source.name, "int two_sensor_step(" in result.header_text
    ('two_sensor.c', True)
    """
    if not c:
        raise InputError("export: found no language. Add --c, which writes C99.")
    run, model = _source(model, detector)
    name = c_name(model.name) if name is None else chosen_name(name)
    paths = [] if out is None else [Path(out, name + suffix) for suffix in (".h", ".c")]
    _require_free(paths, force)
    checked = None if proof is None else _checked(proof, run or model, detector)
    proved = checked and checked.proof
    if proved and not run:
        model = overridden(model, proved.overrides)
    require_code(model)
    guard, notes = _guard(run, model)
    strayed = stray(model) if float32 else None
    prints = {"proof": fingerprint(proved.loop)} if proved else fingerprints(model)
    claim = checked and checked.claim
    if claim:
        notes.append(f"the proof was checked against this loop. It shows: {claim}")
    code = generate(
        model, guard, name=name, largest=LARGEST, fingerprints=prints, claim=claim, stray=strayed
    )
    if not code.tests:
        notes.append("the model has no detector: only a lost reading or one beyond [limits] alarms")
    if model.family:
        notes.append("the observer is that of the nominal parameters, as in the proofs")
    if strayed and not strayed.relative <= _TOO_FAR:
        notes.append(
            "single precision is too coarse for this loop, and its self-test may fail. Leave "
            "--float32 out, or rescale the model's states"
        )
    _write(dict(zip(paths, (code.header, code.source))), force)
    header, source = paths or (None, None)
    return ExportResult(
        model=model,
        name=name,
        header_text=code.header,
        source_text=code.source,
        header=header,
        source=source,
        tests=code.tests,
        guard=code.guard,
        fingerprints=prints,
        checksum=code.checksum,
        table_bytes=code.table_bytes,
        stray=strayed,
        notes=(*model.doubts, *notes),
    )


def _source(
    given: Model | TrainedRun | str | Path, detector: dict[str, Any]
) -> tuple[TrainedRun | None, Model]:
    if isinstance(given, str | Path) and os.path.isdir(given):
        # A folder of outputs may have a bundled model's name.
        given = load_run(given) if is_run(given) or str(given) not in bundled_models() else given
    if not isinstance(given, TrainedRun):
        model = with_detector(load_model(given), **detector)
        if model.deployed:
            raise InputError(
                f"{model.source}: deployed: the C code has one precision for the networks and the "
                "rest. Set deployed to False, and choose the precision with float32."
            )
        return None, model
    _refuse_flags(detector, "on a training run, whose own detector is exported. Leave it out")
    return given, guarded_loop(given)


def _checked(path: str | Path, about: TrainedRun | Model, detector: dict[str, Any]) -> CheckResult:
    _refuse_flags(detector, "with --proof, whose settings are exported. Leave one of them out")
    result = check(path, model=about)
    if not result.valid:
        raise InputError(
            f"--proof: {path}: {result.reason}. Give one that `check --model` accepts."
        )
    # A run's guard is as it was trained, and a model holds no network.
    foreign = MODEL_OPTIONS if isinstance(about, TrainedRun) else NETWORK_OPTIONS
    for key in (key for key in (*foreign, "controller") if key in result.proof.overrides):
        raise InputError(
            f"--proof: {path}: was made with --{key.replace('_', '-')}, which this code would not "
            "have. Give a proof made without it, or export the run that it is about."
        )
    return result


def _refuse_flags(detector: dict[str, Any], why: str) -> None:
    for key in (key for key, value in detector.items() if value is not None):
        raise InputError(f"--{key}: has no effect {why}.")


def _guard(run: TrainedRun | None, model: Model) -> tuple[Guard | None, list[str]]:
    """A model that is not ready for its guard still has a monitor."""
    if run:
        return Guard(run), [] if run.finished else ["the run's training did not reach its end"]
    try:
        return Guard(model) if fails_over(model) else None, []
    except InputError as error:
        return None, [f"the code has no guard: {error}"]


def _require_free(paths: list[Path], force: bool) -> None:
    for path in filter(os.path.lexists, paths):
        if not force:
            raise InputError(f"{path}: exists. Add --force to replace it, or choose another --out.")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: exists and is not a plain file. Choose another --out.")


def _write(files: dict[Path, str], force: bool) -> None:
    _require_free(list(files), force)
    for path, text in files.items():
        write_named(path, text, force=True)
