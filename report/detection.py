"""The detector's part of an evaluation. Each detector's own best response comes first."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from ..proofs.wording import number
from .rates import interval, wins
from .terminal import table
from .text import line

if TYPE_CHECKING:
    from ..learn.added_pushes import AddedPush
    from ..learn.detection_trials import Choices, Detection, DetectorScore
    from ..learn.evaluation import Evaluation

_CAUGHT = {False: "never", True: "always", None: "open"}


def verdict(result: Evaluation) -> str:
    """What the learned detector's best response does, in a sentence or two."""
    found, name = result.detection, result.run.model.name
    name = f"the nominal {name}" if result.run.model.family else name
    push, added = found.learned.informed, found.learned.additive
    if push.caught is False:
        assert push.value is not None and push.limit is not None
        return (
            f"the learned detector never catches its best response: with no noise, {name} leaves "
            f"the safe set unseen at step {push.unsafe_step}, and {push.name} reaches "
            f"{number(push.value, 4)} against a limit of {number(push.limit)}."
        )
    if push.caught:
        text = (
            f"with no noise, no attack takes {name} past {_share(push.proved)} of a limit unseen "
            f"by the learned detector, up to step {found.steps} (proved)."
        )
    else:
        text = (
            f"an attack on {name} that the learned detector never catches is neither found nor "
            f"ruled out: with no noise, one reaches {_share(push.found)} of a limit, and the "
            f"proved bound is {_share(push.proved)}."
        )
    if added is None:
        return text
    rates = f"{added.caught.value:.1%} of runs, and {added.chance.value:.1%} alarm by chance"
    return (
        f"{text} Of the pushes added to the noise {_damage(found)}, the least seen is caught in "
        f"{rates}. An attacker who knows the noise may do better: `audit` covers that."
    )


def lines(result: Evaluation) -> Iterator[str]:
    found = result.detection
    yield from _informed(found)
    if found.learned.additive:
        yield ""
        yield from _additive(found)
    yield ""
    yield from _solver(result)
    yield ""
    yield "The learned detector's choices:"
    for name, choices in found.choices.items():
        yield line(name, _choices(choices, bool(result.run.shield)))


def _informed(found: Detection) -> Iterator[str]:
    yield (
        f"Each detector against its own best response within {found.steps} steps, from an attacker "
        "who knows the state, with no noise. 1 is the edge of the safe set:"
    )
    scores = _tuned_for(found, "proved_worst")
    rows = [
        [
            each.name,
            _CAUGHT[(push := each.informed).caught],
            _share(push.proved),
            _share(push.found),
            "-" if push.unsafe_step is None else str(push.unsafe_step),
            interval(each.far, 4),
            interval(each.run_far),
        ]
        for each in scores
    ]
    heads = ["", "caught", "proved worst", "found", "unsafe at", "FAR", "run FAR"]
    yield from table([heads, *rows])
    own = found.learned
    lower = [each for each in scores if each.informed.proved * 1.005 < own.informed.proved]
    # A sum that each alarm resets spreads its false alarms out, so equal FARs can hide a lot.
    noisier = [each for each in lower if each.run_far.low > own.run_far.high]
    yield from _beaten({each: ["the worst case"] for each in lower if each not in noisier})
    yield from _beaten(
        {each: ["the worst case, with false alarms in more runs"] for each in noisier}
    )


def _additive(found: Detection) -> Iterator[str]:
    yield f"The same, from one who adds a push to the noise, just large enough {_damage(found)}:"
    scores = _tuned_for(found, "additive_caught", "additive_tpr")
    scored = [(each, each.additive) for each in scores if each.additive]
    rows = [
        [each.name, *map(interval, (own.caught, own.chance, own.tpr)), _push(own.push)]
        for each, own in scored
    ]
    yield from table([["", "caught", "by chance", "TPR", "the push caught least"], *rows])
    (_, ours), *others = scored
    pairs = {each: {"TPR": (theirs.tpr, ours.tpr)} for each, theirs in others}
    for each, theirs in others:
        # More false alarms in a run are no better detection.
        if theirs.caught.value - theirs.chance.value > ours.caught.value - ours.chance.value:
            pairs[each]["pushes caught"] = theirs.caught, ours.caught
    yield from _beaten({each: wins(own) for each, own in pairs.items()})


def _solver(result: Evaluation) -> Iterator[str]:
    found, own = result.detection, result.detection.learned
    played = "attacks" if result.attacks_cross else "pushes, none of which leaves the safe set,"
    yield (
        f"Against {result.attacks} solver {played} made for the model's own detector, and not for "
        "these:"
    )
    scores = _tuned_for(found, "tpr", "caught", "caught_in_preferred")
    scores += [each for each in [found.as_safe] if each and each not in scores]
    rows = [
        [
            each.name,
            _share(each.informed.proved),
            f"{each.run_far.value:.3f}",
            *map(interval, (each.tpr, each.caught, each.caught_in_preferred)),
        ]
        for each in scores
    ]
    heads = ["", "proved worst", "run FAR", "TPR", "caught", "caught in preferred region"]
    yield from table([heads, *rows])
    if not found.fully_tuned:
        yield line("note", "with so few episodes, these are tuned for their worst case alone")
    elif own.tpr and (rival := found.as_safe) and rival.tpr:
        rates = f"{rival.tpr.value:.3f}, against the learned {own.tpr.value:.3f}"
        best = f"{rival.name} has the highest TPR: {rates}"
        yield line("as safe", f"of the plain detectors whose proved worst case is as low, {best}")
    elif math.isfinite(own.informed.proved):
        yield line("as safe", "no plain detector that was tried has a proved worst case as low")
    ahead = {
        each: wins(
            {
                "TPR": (each.tpr, own.tpr),
                "attacks caught": (each.caught, own.caught),
                "attacks caught early": (each.caught_in_preferred, own.caught_in_preferred),
            }
        )
        for each in scores[1:]
    }
    yield from _beaten(ahead)


def _tuned_for(found: Detection, *figures: str) -> list[DetectorScore]:
    """The learned detector, the bank, and each kind's best in these figures."""
    banks = [each for kind, each in found.baselines.items() if kind not in found.tuned]
    figures = figures if found.fully_tuned else ("proved_worst",)
    plain = [scores[figure] for scores in found.tuned.values() for figure in figures]
    return list(dict.fromkeys([found.learned, *banks, *plain]))


def _beaten(ahead: Mapping[DetectorScore, Sequence[str]]) -> Iterator[str]:
    """A line for each measure, with the kinds that are ahead in it."""
    kinds: dict[str, dict[str, None]] = {}
    for each, measures in ahead.items():
        for measure in measures:
            kinds.setdefault(measure, {})[_called(each).partition(",")[0]] = None
    for measure, names in kinds.items():
        verb = "beat" if len(names) > 1 else "beats"
        yield line("note", f"{', '.join(names)} {verb} the learned detector on {measure}")


def _choices(choices: Choices, shielded: bool) -> str:
    common = sorted(choices.window.items(), key=lambda pair: -pair[1])
    windows = ", ".join(f"{size} ({share:.1%})" for size, share in common if share >= 0.005)
    windows = windows if len(common) > 1 else f"{common[0][0]} at every step"
    low, middle, high = (number(choices.threshold[key], 3) for key in (5, 50, 95))
    text = f"window {windows}; median threshold {middle}, 90% from {low} to {high}"
    if shielded and choices.own_alarms is not None:
        text += f"; the network raises {choices.own_alarms:.0%} of the alarms, the shield the rest"
    return text


def _called(score: DetectorScore) -> str:
    return score.name if score.fixed else "the bank"


def _damage(found: Detection) -> str:
    if found.goal == 1:
        return "to leave the safe set"
    return f"to reach {_share(found.goal)} of a limit (no push leaves the safe set)"


def _push(push: AddedPush) -> str:
    size = f"{number(push.size, 2)} sigma" if push.size > 1e-6 else "no residual"
    return f"{push.shape}, {size} for {push.steps} steps"


def _share(value: float | None) -> str:
    return "-" if value is None else "no bound" if value == math.inf else number(value, 4)
