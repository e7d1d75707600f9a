import loops
import numpy as np
import pytest

from stealthbound.models import InputError, load_model
from stealthbound.models.recovery import recovery_of


def test_ttc_has_the_published_case():
    assert recovery_of(load_model("ttc"))[:4] == (((-36, 36),), 20, 20, 20)


def test_ranges_come_from_the_table_the_limits_and_the_gain():
    table = {"inputs": {"u1": [-3, 5]}, "age": 4}
    found = recovery_of(loops.model(loops.SKEWED, recovery=table, limits={"u1": [-9, 2]}))
    assert found.inputs[0] == (-3, 2) and found[1:4] == (4, 20, 20)
    assert 0 < found.inputs[1].high == -found.inputs[1].low < np.inf


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"age": 0}, "recovery.age: found 0"),
        ({"length": 1.5}, "recovery.length: wanted a whole number"),
        ({"alarm_stp": 3}, "Did you mean 'alarm_step'"),
        ({"inputs": {"y1": [0, 1]}}, "recovery.inputs.y1: not the name of an input"),
        ({"inputs": {"u1": [1, 0]}}, "reversed"),
        ({"start": {"u1": [0, 1]}}, "recovery.start.u1: not the name of a state"),
        ({"error": [0.1]}, "recovery.error: "),
        ({"inputs": [1, 2]}, "recovery.inputs: .*a table"),
    ],
)
def test_a_bad_table_is_explained(table, message):
    with pytest.raises(InputError, match=message):
        loops.model(loops.SKEWED, recovery=table)
