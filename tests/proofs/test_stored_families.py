"""Stored proofs over ranges of parameters. Their covering loops come from the enclosure's
arithmetic, so a change to that, or to the order of the added states, must keep these valid."""

from pathlib import Path

import pytest

from stealthbound.proofs import check_proof, loads


@pytest.mark.parametrize("name", ["corners", "centre", "attack"])
def test_a_stored_proof_holds(name):
    text = Path(__file__).with_name("families").joinpath(f"{name}.json").read_text("utf-8")
    result = check_proof(loads(text))
    assert result.valid and result.proof.loop.family, result.reason
