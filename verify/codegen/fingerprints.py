"""The fingerprints that proofs about a model carry. The noise is part of a proof's loop."""

from contextlib import suppress
from hashlib import sha256

import numpy as np

from ...models import InputError, Model
from ...proofs.wording import fingerprint
from ..exact_loop import exact_loop
from ..options import resolve_options


def fingerprints(model: Model) -> dict[str, str]:
    """By the noise that `certify` is asked about, its default first. Under Gaussian noise it is
    that of the model's horizon and the default risk."""
    if not (model.inputs and (model.controlled or model.controller)):
        return {"model": _open_loop(model)}
    found = {}
    with suppress(InputError):
        found["gaussian"] = fingerprint(resolve_options(model).loop())
    found["none"] = fingerprint(exact_loop(model))
    if model.process_bound is not None and model.sensor_bound is not None:
        found["bounded"] = fingerprint(exact_loop(model, "bounded"))
    return found


def _open_loop(model: Model) -> str:
    """With no controller there is no proof, so this is a digest of what the monitor rests on."""
    numbers = [model.A, model.B, model.C, model.D, model.L, model.output_limits, model.dt]
    numbers += [model.offset("outputs"), model.offset("inputs"), [] if model.S is None else model.S]
    digest = sha256(b"".join(np.array(each, "<f8").tobytes() for each in numbers))
    detectors = [each.as_dict(model.outputs) for each in model.detectors]
    digest.update(ascii((model.outputs, model.inputs, detectors)).encode())
    return digest.hexdigest()[:12]
