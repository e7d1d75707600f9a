"""The model that a page is about, and the text of the files that give it."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ..models import InputError, Model, parse_model
from ..models.fileio.toml_tables import read_tables
from ..models.modelfile.saving import model_text
from ..models.modelfile.spelling import respell
from ..models.simulation.variants import without_networks
from ..proofs import Proof
from ..proofs.kernel.loop import Loop
from ..verify.checking.matching import compare
from ..verify.engine import Budget
from ..verify.exact_loop import exact_loop
from ..verify.options import DEFAULT_TIMEOUT, MODEL_OPTIONS, overridden

_NAMED = re.compile(r"^name *=", re.MULTILINE)


@dataclass(frozen=True)
class Subject:
    given: Model
    """Before the question's flags, and without its networks."""
    overrides: Mapping[str, Any]

    @cached_property
    def proved(self) -> Model:
        """With the flags applied."""
        changes = self.overrides.keys() & MODEL_OPTIONS
        return overridden(self.given, self.overrides) if changes else self.given

    @cached_property
    def given_text(self) -> str | None:
        return _text(self.given)

    @cached_property
    def proved_text(self) -> str | None:
        return self.given_text if self.proved is self.given else _text(self.proved)

    @cached_property
    def tables(self) -> dict[str, Any]:
        """What the file states and the matrices do not give back, such as a PID's gains."""
        return respell(read_tables(self.proved_text)[0]) if self.proved_text else {}

    @property
    def flags_repeat(self) -> bool:
        """Whether the flags leave the proved model as it is. `check --model` applies them again,
        so a factor on the thresholds, for one, would count twice."""
        if self.proved is self.given:
            return True
        with suppress(InputError):
            again = overridden(parse_model(self.proved_text or ""), self.overrides)
            return loop_of(again) == loop_of(self.proved)
        return False


def loop_of(model: Model) -> Loop:
    """Also of a model that has no controller."""
    return exact_loop(replace(model, controlled=True))


def differences(proof: Proof, model: Model) -> list[str]:
    return compare(proof, model, Budget(DEFAULT_TIMEOUT))[1]


def behind(proof: Proof, asked: Model | None) -> Subject | None:
    """From the model that a result holds, which has the flags and the networks in it."""
    for model in _before_flags(asked) if asked else ():
        if not differences(proof, model):
            return Subject(model, proof.overrides)
    return None


def _before_flags(asked: Model) -> Iterator[Model]:
    with suppress(InputError, TypeError):
        yield replace(parse_model(asked.text, asked.source), name=asked.name)
    yield without_networks(asked)


def _text(model: Model) -> str | None:
    """None for a model that was put together in Python, and that no file gives."""
    with suppress(InputError, TypeError):
        # Reading a large file takes seconds, so the usual case is seen without that.
        named = _NAMED.search(model.text.partition("\n[")[0])
        if model.origin and not named and "name" not in read_tables(model.text)[0]:
            # It is named after its file. Saying so at the top keeps the file's comments.
            text = f"name = {json.dumps(model.name, ensure_ascii=False)}\n{model.text}"
            model = replace(model, origin=text)
    with suppress(InputError):
        return model_text(model)
    return None
