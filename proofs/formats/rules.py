"""Reading a detector's rule."""

from dataclasses import fields

from ..kernel.exact import ONE
from ..kernel.rules import RULES, Rule
from .fields import Field


def read_rule(data: Field, size: int, scalar: bool = True) -> Rule | None:
    """A rule on so many signals. Without `scalar`, only one that weighs them with S_inv."""
    kinds = [kind for kind, rule in RULES.items() if not rule.scalar or (scalar and size == 1)]
    if not (rule := RULES.get(data["kind"].choice(["none", *kinds]))):
        data.only("kind")
        return None
    data.only("kind", *(each.name for each in fields(rule)[rule.scalar :]))
    S_inv = ((ONE,),) if rule.scalar else data["S_inv"].matrix(size, size)
    return rule(S_inv, data["threshold"].positive(), *rule.read(data))
