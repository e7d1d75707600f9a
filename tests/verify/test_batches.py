"""The table of `reach`, solved in batches: as tight as a solve for each bound, or as was asked."""

import math
import tomllib

import numpy as np
import pytest
from loops import FREE, INF, SKEWED, UNSTABLE, changed, model, noise_options
from reference import worst
from running import run, run_json

from stealthbound.models import InputError, catalogue
from stealthbound.proofs.kernel.system import System
from stealthbound.verify import certify, check, reach
from stealthbound.verify.conic import batch, lone, prover, table
from stealthbound.verify.conic.batch import programs, riccati, toeplitz
from stealthbound.verify.conic.float_system import FloatSystem
from stealthbound.verify.conic.gaps import shortfall
from stealthbound.verify.exact_loop import exact_loop

TTC = tomllib.loads(catalogue("ttc").text)
SHORT = changed(SKEWED, horizon=6)
LOOPS = {
    "honest sensor": (SHORT, {}),
    "bounded noise": (SHORT, {"noise": "bounded"}),
    "no noise": (SHORT, {"noise": "none"}),
    "cusum": (changed(SHORT, detector={"kind": "cusum", "bias": 2.5, "threshold": 6}), {}),
    "sensor ranges": (changed(SHORT, limits={"y1": [-0.6, 1.2], "y2": [-INF, 0.4]}), {}),
    "mewma": (changed(SHORT, detector={"kind": "mewma", "beta": 0.2, "threshold": 7}), {}),
    "pid and magnitudes": ("water-tank", {"horizon": 8}),
    "one-sided sensors": (changed(SHORT, attack={"y1": [0, INF], "y2": [-INF, 0.3]}), {}),
    "bank with a load": ("two-area", {"horizon": 4}),
    "free actuator": (changed(SHORT, attack={"u1": FREE}), {}),
    "authentication": ("ttc", {"horizon": 7, "authenticate": ["position=1/3"]}),
    "clips that never act": ("quadruple-tank", {"horizon": 10}),
    "filters": ("ttc-guarded", {"horizon": 8}),
    "unstable": (changed(UNSTABLE, horizon=20, attack={"y1": FREE}), {}),
}


def bounds(result):
    return np.array([side for low, high in result.bands.values() for side in (-low, high)])


@pytest.fixture
def solves(monkeypatch):
    """The steps at which a row of the table got a solve of its own."""
    steps, solve = [], prover.Prover.solve

    def counted(self, row, step, *more):
        if step and any(row[: 2 * len(self.loop.A)]):
            steps.append(step)
        return solve(self, row, step, *more)

    monkeypatch.setattr(prover.Prover, "solve", counted)
    return steps


@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.slow(every=5)
def test_batches_agree_with_single_solves_and_need_none(monkeypatch, solves, name):
    data, options = LOOPS[name]
    loop = data if isinstance(data, str) else model(data)
    monkeypatch.setattr(batch.Batch, "suits", lambda *_: True)
    tight, rough = (reach(loop, tolerance=each, **options) for each in (None, 0.01))
    for method in (riccati.Filter, toeplitz.Toeplitz):
        monkeypatch.setattr(programs.Programs, "_method", lambda *_, method=method: method)
        if name != "filters":  # too many states for the filter to be quick
            assert bounds(reach(loop, **options)) == pytest.approx(bounds(tight), 3e-6, 1e-7)
    assert tight.complete and rough.complete and not solves
    monkeypatch.setattr(batch.Batch, "suits", lambda *_: False)
    single = bounds(reach(loop, **options))
    assert solves
    assert bounds(tight) == pytest.approx(single, rel=3e-6, abs=1e-7)
    widths = np.repeat(single[::2] + single[1::2], 2, axis=0)
    shares = (bounds(rough) - single) / (np.maximum(np.abs(single), 0.01 * widths) + 1e-6)
    assert shares.min() >= -1e-5 and shares.max() <= rough.achieved_tolerance + 1e-5 <= 0.01001


HEATER = tomllib.loads(catalogue("heater").text) | {"horizon": 14, "parameters": {}}
LATE = {"time": "continuous", "dt": 5, "inputs": ["heater"], "outputs": ["T"]}
LATE |= {"num": [0.7], "den": [147, 1]}


@pytest.mark.parametrize("method", [riccati.Filter, toeplitz.Toeplitz])
@pytest.mark.parametrize(
    ("delay", "noise"),
    [({"delay": 37}, "gaussian"), ({"output_delay": 35}, "gaussian"), ({"delay": 40}, "none")],
)
@pytest.mark.slow(every=3)
def test_dead_time_leaves_the_programs_and_changes_no_bound(
    monkeypatch, solves, method, delay, noise
):
    loop = model(HEATER | {"plant": LATE | delay, "attack": {"heater": [2, 30]}})
    states, retimed = [], programs.retimed

    def counted(*arguments):
        blocks = retimed(*arguments)
        states.append([each.on_states.shape[1] for each in (arguments[1], blocks[1])])
        return blocks

    monkeypatch.setattr(programs, "retimed", counted)
    monkeypatch.setattr(programs.Programs, "_method", lambda *_: method)
    monkeypatch.setattr(batch.Batch, "suits", lambda *_: True)
    together = bounds(reach(loop, noise=noise))
    assert max(solves, default=0) <= 7  # up to there, nothing has arrived and every bound is 0
    assert states and all(before - after >= 5 for before, after in states)
    monkeypatch.setattr(batch.Batch, "suits", lambda *_: False)
    assert together == pytest.approx(bounds(reach(loop, noise=noise)), rel=3e-6, abs=1e-7)


def test_early_steps_that_suit_no_batch_do_not_cost_the_later_ones_theirs(monkeypatch, solves):
    monkeypatch.setattr(table, "SECONDS_PER_ESTIMATE", math.inf)  # so early steps come first
    monkeypatch.setattr(batch.Batch, "suits", lambda _, steps: steps > 8)
    assert reach(model(SKEWED), horizon=11).complete and max(solves) == 8
    solves.clear()
    monkeypatch.setattr(batch.Batch, "suits", lambda *_: True)
    late = model(HEATER | {"plant": LATE | {"delay": 50}, "attack": {"heater": [-5, 5]}})
    assert reach(late).complete and max(solves, default=0) <= 10


@pytest.mark.parametrize("name", ["honest sensor", "cusum", "sensor ranges", "authentication"])
@pytest.mark.slow(every=2)
def test_a_lone_program_gives_the_verdicts_that_clarabel_does(monkeypatch, solves, name):
    data, options = LOOPS[name]
    data = tomllib.loads(catalogue(data).text) if isinstance(data, str) else data
    options = options | {"sigmas": 3}
    table = reach(model(data), **options)
    state, top = table.statement.loop.states[0], table.upper[1:, 0].max()
    loops = [model(data | {"safe": {state: [-INF, share * top]}}) for share in (1.001, 0.97)]
    expected = [certify(each, **options) for each in loops]
    assert [each.verdict for each in expected] == ["safe", "unsafe"] and solves
    monkeypatch.setattr(lone, "clarabel_microseconds", lambda *_: math.inf)
    steps, program = [], prover.Prover.program
    monkeypatch.setattr(prover.Prover, "program", lambda *a: steps.append(a[1]) or program(*a))
    for loop, known in zip(loops, expected):
        result = certify(loop, **options)
        assert (result.verdict, result.safe_through) == (known.verdict, known.safe_through)
    assert not any(steps)


def test_a_long_program_stays_with_clarabel_where_no_signal_has_a_past():
    late = HEATER | {"plant": LATE | {"delay": 150}}
    late["controller"] = {"pid": [HEATER["controller"]["pid"][0] | {"kp": 0.5}]}
    held, honest = model(late), model(late | {"attack": {"heater": [-5, 5]}})
    systems = (FloatSystem(System(exact_loop(each))) for each in (held, honest))
    assert [lone.repays(each, 400) for each in systems] == [False, True]


def test_the_end_of_one_run_vouches_for_the_steps_before_it(monkeypatch):
    asked, solve = [], programs.Programs.solve
    monkeypatch.setattr(
        programs.Programs, "solve", lambda *a: asked.extend(a[1].steps) or solve(*a)
    )
    monkeypatch.setattr(table, "ONE_ROUND", math.inf)
    each = bounds(reach("heater", horizon=48))
    assert len(asked) >= 44
    asked.clear()
    monkeypatch.setattr(table, "ONE_ROUND", 0)
    assert bounds(reach("heater", horizon=48)) == pytest.approx(each, rel=1e-6, abs=1e-9)
    assert len(asked) < 24


def test_a_tolerance_holds_against_a_plain_program_and_shortens_the_proof(tmp_path):
    loop, options = model(changed(SKEWED, attack={"y1": FREE})), noise_options("gaussian")
    result = reach(loop, horizon=24, tolerance=0.05, out=tmp_path, **options)
    for step in (3, 13, 22):
        truth = worst(loop, [1, 0, 0], step, **options)
        assert truth * (1 - 1e-6) <= result.upper[step, 0] <= truth * 1.05
    passes = sum(len(each) for _, each in result.statement.certificate.cases)
    assert passes < 0.7 * 24 * len(result.statement.certificate.rows)
    assert check(result.proof).valid


def test_a_tolerance_holds_among_case_splits():
    loop = model(TTC, limits={"accel": [-100, 100]})
    tight, rough = (reach(loop, noise="none", horizon=3, tolerance=t) for t in (None, 0.05))
    assert not tight.statement.certificate.linear and rough.complete
    shares = bounds(rough) / bounds(tight) - 1
    assert shares.min() >= -1e-5 and shares.max() <= rough.achieved_tolerance + 1e-5 <= 0.05001


@pytest.mark.parametrize("factor", [0.0, 3.0, math.nan])
def test_a_batch_that_goes_wrong_costs_no_tightness(monkeypatch, solves, factor):
    loop, solve = model(changed(SKEWED, horizon=2)), programs.Programs.solve
    right = bounds(reach(loop))
    monkeypatch.setattr(
        programs.Programs, "solve", lambda *a: programs.Answers(*(factor * x for x in solve(*a)))
    )
    assert bounds(reach(loop, tolerance=0.01)) == pytest.approx(right, rel=3e-6) and solves


def test_a_tolerance_that_no_run_vouches_for_is_not_claimed(monkeypatch):
    monkeypatch.setattr(table.Table, "attained", lambda self, row: [-math.inf] * 3)
    data = run_json("reach", "ttc", "--horizon", 2, "--tolerance", 0.01, code=3)
    assert "within the tolerance" in data["reason"] and data["achieved_tolerance"] is None
    assert data["evidence"] == "certificate" and not data["complete"]


def test_the_commands_are_counted_before_the_table_is_made(monkeypatch):
    fills, fill = [], table.Table.fill
    monkeypatch.setattr(table.Table, "fill", lambda self: fills.append(fill(self)))
    assert reach("esp", horizon=3).complete and len(fills) == 1


def test_a_worst_case_near_zero_is_judged_against_its_band():
    upper, attained = np.array([1.01, -0.99, 0.001, 0.0, 1.0]), np.array([1, -1, 0, 0, -INF])
    found = shortfall(upper, attained, np.array([1.0, 3.0, 10.0, 0.0, 1.0]))
    assert found == pytest.approx([0.01, 0.01 / 0.99, 0.01, 0.0, INF])


def test_the_command_says_what_was_asked_and_achieved():
    asked = ("reach", "ttc", "--horizon", 3)
    data, plain = run_json(*asked, "--tolerance", 0.01), run_json(*asked)
    assert 0 < data["achieved_tolerance"] <= data["tolerance"] == 0.01
    assert plain["tolerance"] is plain["achieved_tolerance"] is None
    assert "1% was asked" in run(*asked, "--tolerance", 0.01).output


@pytest.mark.parametrize("value", [0, -0.1, 1, 1e-9, math.nan, math.inf, "tight", True])
def test_a_tolerance_is_a_share(value):
    with pytest.raises(InputError, match="--tolerance"):
        reach("ttc", tolerance=value)


@pytest.mark.parametrize("options", [{"horizon": "inf"}, {"engine": "smt"}])
def test_a_tolerance_is_refused_where_it_would_be_ignored(options):
    with pytest.raises(InputError, match=f"does not apply with --{min(options)}"):
        reach("ttc", noise="none", tolerance=0.01, **options)
