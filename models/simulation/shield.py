"""A detector policy's own shield: fixed detectors beside it, whose filters it sees."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from ..adaptive import DetectorPolicy, Flags
from ..detectors import Detector
from ..detectors.registry import build_detectors
from ..errors import InputError, describe, located
from ..linalg import Array
from ..model import Model
from ..overrides import with_detectors
from ..stats.residuals import ResidualLaw
from .batch import Batch
from .variants import bare_loop


def with_policy(model: Model, policy: DetectorPolicy) -> Model:
    """The model with the policy and its shield in place of its own detectors."""
    return replace(with_detectors(model, policy.shield), policy=policy, stated_tests=())


def shield_tables(shield: Sequence[Detector], model: Model) -> list[dict[str, Any]]:
    """As the [[detector]] tables of a model file, in JSON's types."""
    tables = [each.as_dict(model.outputs) for each in shield]
    return [
        {key: value for key, value in table.items() if key != "sensors" or each.sensors}
        for each, table in zip(shield, tables)
    ]


def read_shield(tables: Any, model: Model) -> tuple[Detector, ...]:
    """The shield that `shield_tables` describes. None and an empty list are no shield."""
    if tables is None or tables == []:
        return ()
    with located("shield"):
        if not isinstance(tables, list):
            raise InputError(f"found {describe(tables)}. Give a list of detectors' tables.")
        for i, table in enumerate(tables, 1):
            if isinstance(table, dict) and "far" in table:
                raise InputError(f"detector[{i}].far: a shield is fixed. Give its threshold.")
        # No threshold is derived, so any law will do. A proof's loop has S, but no W or V.
        law = (
            None
            if model.S is None
            else ResidualLaw(model.A, model.C, model.L, 0 * model.A, model.S)
        )
        return build_detectors(tables, law, model.outputs)


class Shield:
    """A shield's tests for a batch of runs, beside a loop that has other detectors."""

    def __init__(self, model: Model, detectors: Sequence[Detector], runs: int) -> None:
        bank = _alone(model, tuple(detectors))
        self._start = {"xhat": np.zeros((runs, len(model.states)))}
        self._batch = Batch(bank, self._start, plant=False)
        self._rest = {"u": np.zeros((runs, len(model.inputs)))}
        self._rest["y"] = np.zeros((runs, len(model.outputs)))
        self._filters = [f"tested{i}" for i, test in enumerate(bank.bank) if test.A]
        self.alarm: Flags = np.zeros(runs, dtype=bool)
        """On the last step."""

    def observe(self, r: Array) -> Array:
        """Take a step's residuals, and give the filters' outputs, [run][filter]."""
        # The observer is not used, so it is held at rest.
        signals, verdict = self._batch.advance({**self._rest, **self._start, "r": r})
        self.alarm = verdict.alarm
        return np.hstack([r[:, :0], *(signals[name] for name in self._filters)])

    @property
    def shares(self) -> Array:
        """[run][test]: each statistic of the last step over its threshold."""
        verdicts = self._batch.monitor.verdicts
        return np.column_stack([each.statistic / each.threshold for each in verdicts])

    def reset(self, runs: Flags) -> None:
        self._batch.reset(runs, self._start)
        self.alarm = self.alarm & ~runs


@lru_cache(maxsize=8)
def _alone(model: Model, detectors: tuple[Detector, ...]) -> Model:
    """Kept, since wiring a long filter takes longer than an episode."""
    return with_detectors(bare_loop(model), detectors)
