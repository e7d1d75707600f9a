"""What run.json holds. Keys that are not named here pass, so that a later release may add some."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator
from pydantic_core import ErrorDetails

from ..detectors.kinds import DETECTOR_OPTIONS
from ..errors import InputError, describe, suggest
from ..network import Activation
from ..simulation.run import NoiseMode

RESTORE = "Restore the file from a copy, or train again."
Sha256 = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]


class Section(BaseModel):
    model_config = ConfigDict(strict=True, defer_build=True)


class SettingsSection(Section):
    steps: int = Field(1, ge=1, le=10**9)
    noise: NoiseMode = "none"
    overrides: dict[str, Any] | None = None

    @field_validator("overrides")
    @classmethod
    def _known(cls, overrides: dict[str, Any] | None) -> dict[str, Any] | None:
        for key in overrides or ():
            if key not in DETECTOR_OPTIONS:
                advice = suggest(key, DETECTOR_OPTIONS)
                raise InputError(f"settings.overrides.{key}: unknown key. {advice}")
        return overrides


class DetectorSection(Section):
    betas: list[Annotated[float, Field(gt=0, le=1)]]
    max_window: int = Field(ge=1, le=10_000)
    shield: list[dict[str, Any]] = []


class Outline(Section):
    precision: Literal["float32", "float64"]
    activations: list[Activation]


class NetworksSection(Section):
    attacker: Outline
    detector: Outline
    controller: Outline
    responder: Outline | None = None


class SeedSection(Section):
    engine: str


class FiguresSection(Section):
    push: float | None
    success: float


class StageSection(Section):
    actor: FiguresSection
    finished: FiguresSection


class AttackSection(Section):
    seed_attacks: list[SeedSection] = []
    finishing: dict[str, StageSection] = {}


class FilesSection(Section):
    # Each of these names is opened, so no other may pass.
    model_config = ConfigDict(extra="forbid")

    loop: Sha256 = Field(alias="model.toml")
    weights: Sha256 = Field(alias="weights.safetensors")
    attacker: Sha256 = Field("", alias="attacker.onnx")
    detector: Sha256 = Field("", alias="detector.onnx")
    controller: Sha256 = Field("", alias="controller.onnx")


class RunIndex(Section):
    name: str
    finished: bool
    settings: SettingsSection
    detector: DetectorSection
    preferred: list[Any] | None
    networks: NetworksSection
    files: FilesSection
    history: list[dict[str, Any]]
    attack_record: AttackSection | None = None


def validate(section: type[Section], data: Any, *path: str) -> None:
    """Refuse data that does not fit the section, which lies at `path` in the file."""
    try:
        section.model_validate(data)
    except ValidationError as error:
        raise InputError(_explain(error.errors()[0], path)) from None


def _explain(error: ErrorDetails, path: tuple[str, ...]) -> str:
    parts = (*path, *error["loc"])
    field = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in parts)[1:]
    kind, found = error["type"], error["input"]
    if kind == "value_error":
        return error["msg"].removeprefix("Value error, ")
    if field == "settings.noise":
        return f"{field}: found {describe(found)}. {suggest(str(found), get_args(NoiseMode))}"
    if kind in ("missing", "extra_forbidden"):
        return f"{field}: {'missing' if kind == 'missing' else 'unknown key'}. {RESTORE}"
    wanted = {
        "model_type": "It should be a table",
        "dict_type": "It should be a table",
        "int_type": "It should be a whole number",
        "string_pattern_mismatch": "It should be a SHA-256, in 64 hexadecimal digits",
    }.get(kind, error["msg"].replace("Input", "It", 1))
    return f"{field}: found {describe(found)}. {wanted}. {RESTORE}"
