"""A user's own detector, and a diagram with more blocks, need no change to the tools."""

from dataclasses import dataclass, fields, replace
from fractions import Fraction
from functools import cached_property
from typing import ClassVar

import loops
import numpy as np
import pytest

from stealthbound.models import ChiSquared, Detector, InputError, Model, Range, with_detector
from stealthbound.models.detectors import KINDS, base
from stealthbound.models.detectors.kinds import LISTED
from stealthbound.models.simulation.recorded import Alarms, Defender
from stealthbound.proofs.kernel import diagram as blocks
from stealthbound.proofs.kernel.wiring import wire
from stealthbound.verify import tune

SKEWED = loops.model(loops.SKEWED, limits={"u1": [-0.5, 0.6]})


@dataclass(frozen=True)
class Own(Detector):
    """A window of 3, through the abstract methods alone."""

    kind: ClassVar[str] = "own"

    @classmethod
    def read_parameters(cls, given, label):
        return {}

    @classmethod
    def threshold_for(cls, far, residues, **parameters):
        return ChiSquared.threshold_for(far, residues, window=3)

    def false_alarm_rate(self, residues):
        return ChiSquared(self.threshold, None, 3).false_alarm_rate(residues)

    def stepper(self, S_inv, runs):
        return ChiSquared(self.threshold, None, 3).stepper(S_inv, runs)


def test_each_kind_is_listed_with_its_parameters():
    for kind, (_, flags) in LISTED.items():
        assert KINDS[kind].kind == kind
        assert [flag.name for flag in flags] == KINDS[kind].parameter_names()


@pytest.mark.parametrize("kind", [*(kind for kind in LISTED if kind != "filter"), "own"])
def test_blocks_give_the_steppers_statistic(kind, monkeypatch):
    monkeypatch.setitem(KINDS, "own", Own)
    detector = with_detector(SKEWED, detector=kind, threshold=5).detector
    r = np.random.default_rng(0).normal(size=(90, 2)) @ np.linalg.cholesky(SKEWED.S).T
    statistic = detector.over_blocks(SKEWED.S_inv)
    found = np.concatenate([statistic(block) for block in np.split(r, [1, 40])])
    assert found == pytest.approx(detector.over_runs(SKEWED.S_inv, r[:, None])[:, 0])


def test_a_users_detector_gets_a_simulated_detection_rate(monkeypatch):
    monkeypatch.setattr(base, "_RUNS", 300)
    own = tune(replace(SKEWED, detector=Own(Fraction(11), None)), noncentrality=2)
    exact = tune(SKEWED, window=3, threshold=11, noncentrality=6)
    assert own.tpr == pytest.approx(exact.tpr, abs=0.01)


@dataclass(frozen=True, eq=False)
class Extended(Model):
    """Integral action on y less a set-point, and a band on the first residual's running mean."""

    target: Range = Range(Fraction(1, 10), Fraction(1, 10))  # noqa: RUF009

    @cached_property
    def diagram(self):
        Sum, Term, diagram = blocks.Sum, blocks.Term, wire(self)
        diagram.states["z"] = blocks.State("controller", 2, "z_next")
        diagram.states["f"] = blocks.State("detector", 1, "f_next")
        diagram.inputs["target"] = [self.target] * 2
        diagram.signals.update(
            z_next=Sum(Term("z", None, 0.9), Term("y"), Term("target", None, -1)),
            command=Sum(*diagram.signals["command"].terms, Term("z", None, -0.01)),
            f_next=Sum(Term("f", None, 0.8), Term("r", np.array([[0.2, 0]]))),
        )
        diagram.tests.append(blocks.Test("band", ("f_next",), blocks.Within([Range(-0.01, 0.01)])))
        return diagram


EXTENDED = Extended(**{each.name: getattr(SKEWED, each.name) for each in fields(SKEWED)})


def by_hand(model, y, logged):
    """The residuals, the inputs and the band's alarms."""
    low, high = np.array(model.input_limits, float).T
    xhat, z, f, rows = np.zeros(3), np.zeros(2), 0.0, []
    for reading, given in zip(y, logged):
        u = np.where(np.isnan(given), np.clip(-model.K @ xhat - 0.01 * z, low, high), given)
        predicted = model.C @ xhat + model.D @ u
        r = np.nan_to_num(reading - predicted)
        xhat = model.A @ xhat + model.B @ u + model.L @ r
        z, f = 0.9 * z + predicted + r - 0.1, 0.8 * f + 0.2 * r[0]
        rows.append((r, u, abs(f) > 0.01))
    return map(np.array, zip(*rows))


@pytest.mark.parametrize("logged", [True, False])
def test_the_monitor_carries_every_state_and_runs_every_test(logged):
    rng = np.random.default_rng(0)
    y, u = 0.01 * rng.normal(size=(900, 2)), np.full((900, 2), np.nan)
    y[200:230] *= 300
    y[400, 1] = 2
    y[500, 1] = y[640:643] = np.nan
    if logged:
        u = 0.01 * rng.normal(size=(900, 2))
        u[[300, 640], 1] = np.nan
    r, sent, band = by_hand(EXTENDED, y, u)
    assert logged or (sent[:, 0] == 0.6).any()
    alone = EXTENDED.detector.over_runs(EXTENDED.S_inv, r[:, None])[:, 0] >= 11
    assert (band & ~alone).any() and (alone & ~band).any()
    defender, alarms = Defender(EXTENDED, logged), Alarms(EXTENDED)
    for block in np.split(np.arange(900), [210, 600]):
        signals = defender.signals(y[block], u[block] if logged else None)
        assert signals["r"] == pytest.approx(r[block], abs=1e-10)
        assert (alarms(signals, np.isnan(y[block]))["detector"] == (alone | band)[block]).all()


def test_an_input_that_no_log_gives_is_refused():
    with pytest.raises(InputError, match="target may vary"):
        Defender(replace(EXTENDED, target=Range(0, 1)), True)
