from dataclasses import replace
from fractions import Fraction as F
from math import inf

import pytest

from stealthbound.models import InputError, model_from_dict, parse_model
from stealthbound.models.model import Range
from stealthbound.models.runs.identity import text_of


@pytest.fixture
def tank(tables):
    return tables | {
        "operating_point": {"level": 2.1, "heat": 300, "valve": 0.3, "probe": 7},
        "units": {"level": "m", "gap": "m", "pump": ""},
        "safe": {"level": [0, 4.2], "heat": [-inf, 350]},
        "preferred": {"level": [2, 2.2]},
        "initial": {"level": [2, 2.3]},
        "initial_error": {"level": [-0.1, 0.1]},
        "limits": {"valve": [0, 1], "gauge": [100, 130], "probe": [0, 8]},
        "constraint": [{"name": "gap", "row": [1, 5, -0.01], "range": [-1, inf]}],
        "recovery": {"inputs": {"valve": [0.1, 0.4]}, "start": {"heat": [290, 305]}},
    }


def test_physical_ranges_become_exact_deviations(tank):
    model = model_from_dict(tank)
    assert model.operating_point["outputs"] == (F("122.1"), 7)
    assert model.safe == ((F("-2.1"), F("2.1")), (-inf, inf), (-inf, 50))
    assert model.preferred[0] == (F("-0.1"), F("0.1")) == model.initial_error[0]
    assert model.initial == ((F("-0.1"), F("0.2")), (0, 0), (0, 0))
    assert model.input_limits[1] == (F("-0.3"), F("0.7"))
    assert model.output_limits == ((F("-22.1"), F("7.9")), (-7, 1))
    assert model.constraints[0].range == (F("-0.1"), inf)
    assert model.recovery.inputs[1] == (F("-0.2"), F("0.1"))
    assert model.recovery.start[2] == (-10, 5)
    assert model.actuator_attack == ((-1, 2), (0, 0))
    assert model.units == {"level": "m", "gap": "m"}


@pytest.mark.parametrize(("value", "reading"), [(2, 6), ({"state": 2, "output": 9}, 9)])
def test_a_sensor_named_after_its_state(tables, value, reading):
    tables["plant"]["outputs"] = ["level", "probe"]
    tables["operating_point"] = {"level": value, "heat": 10}
    point = model_from_dict(tables).operating_point
    assert (point["states"][0], point["outputs"][0]) == (2, reading)


def test_a_changed_model_is_written_in_physical_units(tank):
    model = replace(model_from_dict(tank), initial=(Range(F(-1), F("0.5")),) * 3)
    again = parse_model(text_of(model, {}))
    assert (again.initial, again.safe, again.units) == (model.initial, model.safe, model.units)


@pytest.mark.parametrize(("table", "value"), [("operating_point", 1), ("units", "m")])
def test_an_unknown_name(tables, table, value):
    with pytest.raises(InputError, match="Did you mean 'level'"):
        model_from_dict(tables | {table: {"levle": value}})
