"""A child on the second core changes how soon an answer comes, and nothing else."""

import os
import time
from functools import partial

import pytest
from running import run_json

from stealthbound.verify import reach
from stealthbound.verify.conic import table
from stealthbound.verify.engine import Budget, OutOfTime
from stealthbound.verify.processes import second_core
from stealthbound.verify.processes.cores import LIMIT, cores, one_core_environment
from stealthbound.verify.processes.second_core import SecondCore


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(second_core, "cores", lambda: 2)


@pytest.fixture
def child_takes_all(monkeypatch):
    monkeypatch.setattr(second_core.Future, "cancel", lambda self: False)


def test_answers_come_in_order_whoever_finds_them(children):
    calls = [each for i in range(8) for each in (partial(time.sleep, 0.02), partial(pow, i, 2))]
    with SecondCore("time", Budget()) as helper:
        helper.start()
        assert list(helper.answers(calls))[1::2] == [i * i for i in range(8)]


def test_what_a_dead_child_left_is_done_here(children, child_takes_all):
    with SecondCore("os", Budget()) as helper:
        helper.start()
        assert list(helper.answers([os.getpid])) == [children[0].pid]
        children[0].kill()
        assert list(helper.answers([os.getpid] * 3)) == [os.getpid()] * 3
    assert len(children) == 1


def test_a_child_that_hangs_is_left_at_the_time_limit(children, child_takes_all):
    budget = Budget(0.3)
    with pytest.raises(OutOfTime), budget.searching(), SecondCore("time", budget) as helper:
        helper.start()
        list(helper.answers([partial(time.sleep, 1000)]))


def test_the_table_is_the_same_on_one_core(monkeypatch, children, child_takes_all):
    monkeypatch.setattr(table, "PART_WORK", 60)
    monkeypatch.setattr(table, "ONE_ROUND", 200)
    alone = reach("quadruple-tank", horizon=8)
    assert not children  # so small a table repays none
    monkeypatch.setattr(table, "SECOND_CORE_WORK", 0)
    monkeypatch.setattr(table.Batch, "suits", lambda *_: True)
    answers, ask = [], SecondCore._ask
    monkeypatch.setattr(SecondCore, "_ask", lambda *a: answers.append(ask(*a)) or [*answers[-1]])
    shared = reach("quadruple-tank", horizon=8)
    assert len(answers) > 3 and all(answers)
    assert shared.complete and shared.upper == pytest.approx(alone.upper, rel=1e-9)


def test_the_cores_can_be_limited_and_a_child_starts_no_other(monkeypatch):
    monkeypatch.setenv(LIMIT, one_core_environment()[LIMIT])
    assert cores() == 1
    monkeypatch.setenv(LIMIT, "two")
    assert (
        f"{LIMIT}: found 'two'" in run_json("sweep", "ttc", "--threshold", "5,6", code=2)["error"]
    )
