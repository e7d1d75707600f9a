import json
import math
import os
from dataclasses import replace
from fractions import Fraction
from itertools import count
from pathlib import Path

import loops
import numpy as np
import pytest
from agents import random_run
from hypothesis import given
from safetensors.numpy import load, save

from stealthbound import models
from stealthbound.models import InputError, load_model, parse_model, with_detector
from stealthbound.models.fileio.staging import digest
from stealthbound.models.network import Layer, Network
from stealthbound.models.onnx_export import onnx_bytes
from stealthbound.models.runs import is_run, load_run, save_run
from stealthbound.models.runs.identity import difference

TTC = load_model("ttc")
HASHES = dict.fromkeys(("model.toml", "weights.safetensors"), "0" * 64)


def same_weights(a, b):
    return all(
        np.array_equal(value, vars(theirs)[key])
        for role, network in a.networks.items()
        for ours, theirs in zip(network.layers, b.networks[role].layers, strict=True)
        for key, value in vars(ours).items()
    )


def edit_index(folder, change):
    index = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    change(index)
    (folder / "run.json").write_text(json.dumps(index))


@given(loops.varied_loops)
def test_the_text_of_a_model_from_a_dict_reads_back_exactly(data):
    model = models.model_from_dict(data)
    data["plant"]["A"][0, 0] = 7
    again = parse_model(model.text)
    assert (again.typed, again.detector, again.safe) == (model.typed, model.detector, model.safe)
    assert again.text == model.text and difference(model, again) is None


def test_a_run_comes_back_as_it_was_saved(tmp_path):
    model = with_detector(loops.model(loops.SKEWED), far=0.01)
    run = random_run(model, betas=(0.5,), overrides={"far": 0.01})
    run = replace(run, history=[{"loss": np.float32(0.5), "far": math.nan}])
    assert not is_run(tmp_path)
    save_run(tmp_path, run)
    back = load_run(tmp_path, loops.model(loops.SKEWED))
    assert same_weights(run, back) and back.detector.betas == (0.5,)
    assert (back.model.detector, back.model.preferred) == (model.detector, run.model.preferred)
    assert (back.settings, back.history) == (run.settings, [{"loss": 0.5, "far": None}])
    assert (tmp_path / "model.toml").read_text(encoding="utf-8") == model.text
    assert back.path == tmp_path and not back.finished


def test_changes_made_in_python_are_kept_or_refused(tmp_path):
    model = with_detector(models.with_protected(loops.model(loops.SKEWED), ["u2"]), window=7)
    save_run(tmp_path, random_run(model))
    assert load_run(tmp_path, model).model.detector.window == 7
    with pytest.raises(InputError, match=r"plant\.A: changed"):
        save_run(tmp_path, random_run(replace(TTC, A=TTC.A * 0.99)))


def test_another_loop_is_refused(tmp_path):
    save_run(tmp_path, random_run(TTC))
    load_run(tmp_path, with_detector(TTC, threshold=3))
    for other, field in (
        ("esp", "plant.A"),
        (parse_model(TTC.text.replace("16.03", "16.04")), "K"),
    ):
        with pytest.raises(InputError, match=f"another loop: .*{field}"):
            load_run(tmp_path, other)


def test_a_save_killed_at_any_moment_leaves_the_old_run_or_the_new(tmp_path, monkeypatch):
    old, new = random_run(TTC, 1, finished=True), random_run(loops.model(loops.SKEWED), 2)
    rename, seen = Path.replace, set()
    monkeypatch.setattr(os, "fsync", lambda _: None)
    (tmp_path / "checkpoint").write_text("kept")
    for moment in count():
        save_run(tmp_path, old)
        assert not list(tmp_path.glob(".*"))
        calls = count()

        def dying(path, target, calls=calls, moment=moment):
            if next(calls) == moment:
                raise KeyboardInterrupt
            return rename(path, target)

        try:
            with monkeypatch.context() as patch:
                patch.setattr(Path, "replace", dying)
                save_run(tmp_path, new)
            break
        except KeyboardInterrupt:
            back = load_run(tmp_path)
            assert same_weights(back, old if back.finished else new)
            seen.add(back.model.name)
    assert seen == {"ttc", "skewed"}
    names = {"run.json", "model.toml", "weights.safetensors", "checkpoint"}
    assert {each.name for each in tmp_path.iterdir()} == names


@pytest.mark.parametrize("name", ["run.json", "model.toml", "weights.safetensors", "detector.onnx"])
def test_a_cut_off_file_is_named(tmp_path, name):
    save_run(tmp_path, random_run(TTC, finished=True))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-20])
    with pytest.raises(InputError, match=f"{name}: .*Restore"):
        load_run(tmp_path)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"version": 3}, "version: found 3.*Upgrade"),
        ({"format": "other"}, "format"),
        ({"files": {"other": "0" * 64}}, "files"),
        ({"preferred": [[1, -1], [0, 1]]}, "preferred.*reversed"),
        ({"preferred": [[0, 1]]}, "preferred"),
        ({"history": [math.nan]}, "NaN"),
        ({"networks": {}}, "networks.attacker"),
        ({"detector": {"betas": [2], "max_window": 3}}, "detector.betas"),
        ({"detector": {"betas": [], "max_window": 3}}, "detector: wanted 2 inputs"),
        ({"settings": {"overrides": {"windw": 2}}}, "Did you mean 'window'"),
        ({"settings": {"noise": "loud"}}, "settings.noise"),
        ({"settings": {"steps": True}}, "settings.steps: found the boolean true.*whole number"),
        ({"finished": 1}, "finished: found 1.*Restore"),
        ({"history": [{}, 3]}, r"history\[2\]: found 3.*table"),
        ({"files": HASHES | {"../secret": "0" * 64}}, "files.../secret: unknown key"),
        ({"files": HASHES | {"loop": "0" * 64}}, "files.loop: unknown key"),
        ({"files": HASHES | {"attacker.onnx": None}}, "files.attacker.onnx: found"),
        ({"files": HASHES | {"model.toml": "0" * 64 + "\n"}}, "files.model.toml: .*SHA-256"),
    ],
)
def test_a_bad_index_is_explained(tmp_path, entry, message):
    save_run(tmp_path, random_run(TTC))
    edit_index(tmp_path, lambda index: index.update(entry))
    with pytest.raises(InputError, match=message):
        load_run(tmp_path)


def test_nan_weights_are_refused_even_with_the_right_hash(tmp_path):
    save_run(tmp_path, random_run(TTC))
    path = tmp_path / "weights.safetensors"
    path.write_bytes(save(load(path.read_bytes()) | {"controller.1.bias": np.full(1, np.nan)}))
    edit_index(
        tmp_path, lambda index: index["files"].update({path.name: digest(path.read_bytes())})
    )
    with pytest.raises(InputError, match=r"safetensors: controller: layer 2: found NaN"):
        load_run(tmp_path)


def test_onnxruntime_agrees_with_the_network(tmp_path):
    from onnx import checker
    from onnxruntime import InferenceSession

    rng, inf = np.random.default_rng(0), np.inf
    kinds = [
        {"low": 0},
        {"activation": "tanh"},
        {"low": [-inf, 0, -0.3], "high": [0.2, inf, 0.4]},
        {"activation": "sigmoid"},
        {"low": 0, "high": 1},
        {},
    ]
    mixed = Network([Layer.of(rng.normal(size=(3, 3)), rng.normal(size=3), **k) for k in kinds])
    run = random_run(TTC, finished=True)
    save_run(tmp_path, run)
    files = [(Network(mixed.layers[:n]), None) for n in range(1, 7)]
    files += [(run.networks[role], f"{role}.onnx") for role in ("attacker", "controller")]
    for network, name in [*files, (run.detector.network, "detector.onnx")]:
        data = (tmp_path / name).read_bytes() if name else onnx_bytes(network, {})
        checker.check_model(data, full_check=True)
        runtime = InferenceSession(data, providers=["CPUExecutionProvider"])
        x = rng.normal(size=(20, network.inputs)).astype(np.float32)
        assert runtime.run(["output"], {"input": x})[0] == pytest.approx(network(x), abs=1e-3)
    metadata = runtime.get_modelmeta().custom_metadata_map
    assert (metadata["betas"], metadata["max_window"]) == ("[0.2, 0.03]", "10")


def test_fractions_are_written_as_decimals():
    model = loops.model(loops.SKEWED, safe={"x1": [Fraction(-1, 8), Fraction(1, 3)]})
    low, high = parse_model(model.text).safe[0]
    assert low == Fraction(-1, 8) and float(high) == 1 / 3
