"""The fingerprints that proofs about a model carry. The noise is part of a proof's loop."""

from contextlib import suppress
from dataclasses import replace

from ...models import InputError, Model
from ...proofs.wording import fingerprint
from ..exact_loop import exact_loop
from ..options import resolve_options


def fingerprints(model: Model) -> dict[str, str]:
    """By the noise that `certify` is asked about, its default first. Under Gaussian noise it is
    that of the model's horizon and the default risk."""
    found = {}
    if model.controlled or model.controller:
        with suppress(InputError):
            found["gaussian"] = fingerprint(resolve_options(model).loop())
    # With no controller there is no proof, but the loop with K = 0 still has a fingerprint.
    found["none"] = fingerprint(exact_loop(replace(model, controlled=True)))
    if model.process_bound is not None and model.sensor_bound is not None:
        with suppress(InputError):
            found["bounded"] = fingerprint(exact_loop(model, "bounded"))
    return found
