"""Whatever the checker accepts must contain the runs that enumeration finds.

FUZZ_SEED and FUZZ_ROUNDS choose another run, as `make fuzz` does. A failure names a trial's own
seed; FUZZ_TRIAL plays that one alone.
"""

import json
import os
import random
from fractions import Fraction
from pathlib import Path

import pytest
from cells import CELL_RULES
from certificates import RULES
from enumeration import Runs
from hulls import HULL_FLAWS, HULL_RULES
from joins import FAILOVERS, FLAWS, JOIN_RULES
from tiny_loops import EXTENSIONS, FEATURES
from trials import play, seeds, verdict

from stealthbound.proofs.kernel.aids import Aids, aided
from stealthbound.verify.limbs import LimbProduct

QUICK = 7
SEED = os.environ.get("FUZZ_SEED", "0")
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", QUICK))
TRIAL = os.environ.get("FUZZ_TRIAL")
FALSE_CLAIMS = sorted(Path(__file__).with_name("false_claims").glob("*.json"))

CLAIMS = ("reach", "safe", "quickest", "invariant", "forever", "recovers", "combination")
MIXES = ("linear with cases", "shift with cases", "shift with gates")
# The least counts are set for the quick run. Another seed needs more rounds to be sure of them.
whole_run = pytest.mark.skipif(
    bool(TRIAL) or (QUICK if SEED == "0" else 5 * QUICK) > ROUNDS,
    reason="too few trials to count features",
)


@pytest.fixture(scope="module")
def tally():
    print(f"FUZZ_SEED={SEED} FUZZ_ROUNDS={ROUNDS}")
    tally = play([TRIAL] if TRIAL else seeds(SEED, ROUNDS))
    print(f"{'certificates with':20}{'written':>9}{'accepted':>9}{'tight':>9}")
    for name, count in sorted(tally.written.items()):
        print(f"{name:20}{count:9}{tally.accepted[name]:9}{tally.tight[name]:9}")
    print("false claims put:", dict(tally.false_claims))
    print("accepted by the second checker:", dict(tally.seconded))
    return tally


def test_nothing_false_is_accepted(tally, tmp_path):
    lines = []
    for i, fault in enumerate(tally.faults):
        (path := tmp_path / f"{i}.json").write_text(fault.text, encoding="utf-8")
        lines.append(f"{fault.what}: FUZZ_TRIAL={fault.seed}, {path}, {', '.join(fault.features)}")
    assert not lines, "\n".join(lines)


@whole_run
def test_every_feature_is_in_certificates_that_are_accepted(tally):
    wanted = {*FEATURES, *EXTENSIONS, *RULES, *CELL_RULES, *CLAIMS, "alarm_by", "stride", "even"}
    wanted -= {"mixed"}
    assert {name: tally.accepted[name] for name in wanted if tally.accepted[name] < 5} == {}


@whole_run
def test_many_bounds_are_tight_enough_for_a_small_error_to_show(tally):
    wanted = ("reach", "invariant", "shift", "linear", "sensor_attack", "chi2", "cusum", "mewma")
    wanted += ("bound", "cusum_abs", "cusum_signed", "compensator", "durations")
    assert {name: tally.tight[name] for name in wanted if tally.tight[name] < 3} == {}


@whole_run
def test_every_kind_of_false_claim_is_put(tally):
    assert (
        min(
            tally.false_claims[kind]
            for kind in ("reach", "safe", "attack", "invariant", "recovers")
        )
        >= 20
    )


@whole_run
def test_certificates_that_mix_the_two_families_are_written_and_refused(tally):
    assert min(tally.written[name] for name in MIXES) >= 3
    assert sum(tally.accepted[name] for name in MIXES) == 0


@whole_run
@pytest.mark.parametrize("name", ["cell left out", "corner left out"])
def test_certificates_that_cover_too_few_plants_are_written_and_refused(tally, name):
    assert tally.written[name] >= 3 and tally.accepted[name] == 0


@whole_run
def test_hulls_are_accepted_and_tight_unless_they_have_a_flaw(tally):
    assert all(tally.written[name] for name in HULL_RULES)
    assert not any(tally.accepted[name] for name in HULL_FLAWS)
    assert tally.accepted["restricted"]
    assert tally.accepted["hulls"] >= 10 and tally.tight["hulls"] >= 2


@whole_run
def test_claims_through_the_alarm_are_put_on_both_sides_of_the_truth(tally):
    assert min(tally.false_claims[f"{kind}_through_alarm"] for kind in ("safe", "fails")) >= 40
    assert min(tally.accepted[name] for name in ("through_alarm", "fails_through_alarm")) >= 15
    assert [name for name in (*JOIN_RULES, *FAILOVERS) if tally.accepted[name] < 2] == []


@whole_run
@pytest.mark.parametrize("name", FLAWS)
def test_joins_with_a_flaw_are_written_and_refused(tally, name):
    assert tally.written[name] >= 1 and tally.accepted[name] == 0


@pytest.mark.slow
def test_no_false_claim_through_the_alarm_is_accepted_in_many_more_trials():
    more = (seed for seed in seeds("long", 60) if seed.startswith(("guarded", "failing")))
    assert [(fault.what, fault.seed) for fault in play(more).faults] == []


@pytest.mark.parametrize("rounds", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_the_ways_of_large_proofs_give_the_same_answers(monkeypatch, rounds):
    """Tiny loops reach none of them, so each is made to begin at once."""
    trials = list(seeds(SEED, rounds))[:: 5 if rounds == 1 else 1]
    plain = play(trials)
    for name in ("product._FEW", "product._LARGE", "replay._SHORT", "backward.SMALL"):
        monkeypatch.setattr(f"stealthbound.proofs.kernel.{name}", 0)
    with aided(Aids(lambda rows: LimbProduct(rows, 40) if rows else None)):
        quick = play(trials)
    assert [(fault.what, fault.seed) for fault in quick.faults] == []
    assert quick.accepted == plain.accepted


@whole_run
def test_the_second_checker_accepts_some_of_the_proofs(tally):
    assert tally.seconded["all"] >= 20
    assert all(tally.seconded[name] for name in ("bound", "compensator", "rates", "durations"))


def exact(data):
    if isinstance(data, list):
        return [exact(entry) for entry in data]
    if isinstance(data, dict):
        return {key: exact(entry) for key, entry in data.items()}
    return Fraction(str(data)) if isinstance(data, float) else data


@pytest.mark.parametrize("path", FALSE_CLAIMS, ids=lambda path: path.stem)
def test_a_stored_proof_of_a_false_bound_is_refused(path):
    data = exact(json.loads(path.read_text(encoding="utf-8")))
    (stated,) = data["claim"]["upper"][1]
    assert Runs(data["loop"], 1, random.Random(0)).most([1], [1]) > stated
    assert verdict(path.read_text(encoding="utf-8")) is None
