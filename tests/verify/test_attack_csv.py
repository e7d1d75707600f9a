"""Attacks that a user types or edits."""

from dataclasses import replace

import pytest

from stealthbound.models import InputError, load_model
from stealthbound.verify.attacks.files import read_attack

TTC = load_model("ttc")


def read(tmp_path, text, model=TTC):
    (tmp_path / "attack.csv").write_text(text, encoding="utf-8")
    return read_attack(tmp_path / "attack.csv", model)


def test_a_state_left_out_starts_at_the_operating_point(tmp_path):
    model = replace(TTC, operating_point={"states": (50, 7)})
    inputs = read(tmp_path, "ay_position,x_D,xhat_V\n1,52,8\n2,53,9\n", model)
    assert (inputs.x0.tolist(), inputs.xhat0.tolist()) == ([2, 0], [2, 1])


def test_a_mistyped_channel_is_not_dropped(tmp_path):
    with pytest.raises(InputError, match=r"'ay_postion'.*Did you mean 'ay_position'"):
        read(tmp_path, "ay_postion,au_accel\n1,2\n")
    assert read(tmp_path, "AY_Position [m],note\n1,2\n").sensor_attack.tolist() == [[1]]


def test_steps_that_are_skipped_are_not_closed_up(tmp_path):
    with pytest.raises(InputError, match="line 4, step: found 10 after 1"):
        read(tmp_path, "step,ay_position\n0,1\n1,2\n10,3\n")
