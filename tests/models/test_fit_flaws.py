"""`fit` on logs with a historian's flaws, and on plants at the edge of what it describes."""

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

from stealthbound.models import InputError, fit_model
from stealthbound.models.identification.feedthrough import direct_shares
from stealthbound.models.identification.flaws import drop_flaws
from stealthbound.models.identification.prediction_error import Data
from stealthbound.models.identification.process import Process
from stealthbound.models.identification.ranges import transfer_form
from stealthbound.models.identification.samples import Samples
from stealthbound.models.logs.roles import Wanted
from stealthbound.models.logs.signals import read_signals
from stealthbound.verify import monitor


def lag(seed=0, rows=600, tau=10.0, delay=0, direct=0.0, hold=20):
    """The columns time, u and y of a plant with a gain of 1.5."""
    rng, pole = np.random.default_rng(seed), np.exp(-1 / tau)
    u = np.repeat(rng.normal(size=rows // hold + 1), hold)[:rows]
    y = lfilter([0] * (delay + 1) + [1.5 * (1 - pole)], [1, -pole], u) + direct * u
    return np.column_stack([np.arange(rows), 40 + u, 50 + y + rng.normal(0, 0.05, rows)])


def saved(path, table, header="time,u,y"):
    np.savetxt(path, table, "%.10g", ",", header=header, comments="")
    return path


def lost(y, u=None):
    values, notes = np.column_stack([y] if u is None else [y, u]).astype(float), []
    drop_flaws(values, ("y", "u")[: values.shape[1]], 1, notes)
    assert bool(notes) == np.isnan(values).any()
    return np.flatnonzero(np.isnan(values[:, 0])).tolist()


def samples(y, u, starts=(0,)):
    values, measured = np.column_stack([y, u]), np.ones(len(y), dtype=bool)
    return Samples(("y",), ("u",), values, measured, np.array(starts), np.zeros(2), 1.0)


def holds(result, **truth):
    found = result.parameters
    return found.keys() == truth.keys() and all(
        found[name].low <= value <= found[name].high for name, value in truth.items()
    )


def test_codes_are_lost_however_common():
    y = lag()[:, 2]
    y[::10], y[5::50] = -9999, 32767
    assert lost(y) == sorted([*range(0, 600, 10), *range(5, 600, 50)])


def test_spikes_of_any_size_are_lost():
    y = lag()[:, 2]
    y[[70, 200, 201, 450]] += [8, -30, -25, 12]
    assert lost(y) == [70, 200, 201, 450]


def test_a_frozen_reading_is_lost():
    y = lag()[:, 2]
    y[230:330] = y[230]
    assert lost(y) == list(range(231, 330))


def test_how_a_plant_behaves_is_no_flaw():
    _, u, y = lag().T
    pump = np.where(u > 40.5, y, 0)
    pump[np.flatnonzero(pump == 0)[50]] = 50
    pulse = np.arange(600) % 100 == 50
    for signal in (y, np.minimum(y, 50.5), pump, y.round(), y - y.max() + 999):
        assert lost(signal) == []
    assert lost(y + 20 * np.roll(pulse, 1), pulse) == []


def test_signals_that_never_meet_are_refused(tmp_path):
    table = np.random.default_rng(0).normal(size=(90, 3))
    table[:30, 0] = table[30:60, 1] = table[60:, 2] = np.nan
    with pytest.raises(InputError, match="no row in which every signal has a value"):
        fit_model(saved(tmp_path / "log.csv", table, "a,b,c"), out=tmp_path)


@pytest.mark.parametrize("least", [0, 100])
def test_a_totaliser_is_neither_the_time_nor_a_sensor(tmp_path, least):
    _, u, y = lag().T
    table = np.column_stack([np.cumsum(least + abs(u - 40)), y])
    path = saved(tmp_path / "log.csv", table, "total,y")
    log = read_signals(path, Wanted())
    assert (log.outputs, log.time) == (("y",), None)
    assert "running total" in log.notes[0]
    assert read_signals(path, Wanted(outputs=["total"])).outputs == ("total",)


def test_a_matlab_matrix_names_all_its_columns(tmp_path):
    table = np.random.default_rng(0).normal(size=(50, 4))
    savemat(tmp_path / "log.mat", {"u": table[:, :2], "y": table[:, 2:]})
    log = read_signals(tmp_path / "log.mat", Wanted(inputs=["u"]))
    assert (log.inputs, log.outputs) == (("u:1", "u:2"), ("y:1", "y:2"))


@pytest.mark.parametrize("hold", [1, 20])
def test_feedthrough_is_fitted_and_monitored(tmp_path, hold):
    logs = [saved(tmp_path / f"{k}.csv", lag(k, tau=1.5, direct=0.8, hold=hold)) for k in (0, 1)]
    result = fit_model(logs[0], inputs="u", out=tmp_path)
    assert result.identified
    assert "D u" in result.formula
    assert result.residual_deviation["y"] < 0.06
    assert len(monitor(result.model, logs[1]).alarms) < 30


@pytest.mark.parametrize(("pole", "step"), [(0, 1e-3), (0.9, 1e-3), (0, 3), (0.9, 3)])
def test_feedback_is_not_taken_for_feedthrough(pole, step):
    rng = np.random.default_rng(0)
    y = lfilter([1], [1, -pole], rng.normal(size=2000))
    u = np.round((-0.5 * y + rng.normal(0, 0.05, 2000)) / step) * step
    assert not direct_shares(samples(y, u)).any()


def test_stretches_are_filtered_together_as_each_would_be_alone():
    _, u, y = lag(rows=200).T
    starts, weights = (0, 40, 60, 85, 115), np.ones(200)
    together, alone = Data(samples(y, u, starts)), Data(samples(y, u, starts))
    steps = (np.arange(each.start, each.stop)[None] for each in alone.parts)
    vars(alone)["_batches"] = [(each, each >= 0) for each in steps]
    model = Process(0.1, (0.1,), 2.4), np.array([1, -0.7]), np.ones(1), weights, False
    assert together.errors(*model)[0] == pytest.approx(alone.errors(*model)[0], abs=1e-9)


def test_a_lag_too_short_to_see_keeps_its_gain():
    nominal, rng = np.array([15, 10, 2.2]), np.random.default_rng(0)
    draws = nominal + np.outer(rng.normal(0, 50, 5000), [1.5, 1, 0])
    draws[:, 0] += rng.normal(0, 0.05, 5000)
    form = transfer_form(nominal, draws, [], 1.0)
    assert form.too_fast
    assert holds(form, gain=1.5, tau=0.3, delay=2)
    assert form.parameters["gain"].low > 1.45


@pytest.mark.slow
@pytest.mark.parametrize(("tau", "order"), [(0.3, None), (0.05, None), (10, 2)])
def test_a_clear_effect_is_identified_whatever_the_lag_and_order(tmp_path, tau, order):
    log = saved(tmp_path / "log.csv", lag(tau=tau, delay=4))
    result = fit_model(log, inputs="u", order=order, out=tmp_path)
    assert result.identified
    assert result.parameters["gain"].value == pytest.approx(1.5, rel=0.02)


@pytest.mark.slow
def test_a_step_inside_a_gap_shows_no_dead_time(tmp_path):
    time, rng = np.arange(600), np.random.default_rng(0)
    y = 1.5 * (1 - np.exp(-np.maximum(time - 204, 0) / 30)) + rng.normal(0, 0.05, 600)
    table = np.column_stack([time, time >= 200, y])[abs(time - 200) > 10]
    assert not fit_model(saved(tmp_path / "log.csv", table), inputs="u", out=tmp_path).identified


def test_an_exact_relation_survives_the_rounding_of_the_operating_point(tmp_path):
    push = np.random.default_rng(0).normal(size=400)
    table = np.column_stack([push, lfilter([0, 1], [1, -0.5], push)])
    log = saved(tmp_path / "log.csv", table, "push,response")
    assert len(monitor(fit_model(log, out=tmp_path).model, log).alarms) < 30
