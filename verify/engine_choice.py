"""Which engine answers for a loop. Each is imported only when it is chosen."""

from typing import Any, Literal

from ..models import InputError, Model
from ..proofs.kernel.loop import Loop
from .engine import Engine


def certifying_engine(loop: Model | Loop) -> Any:
    """The engine whose `safe` comes with a certificate. With no policy, it covers all time too."""
    if loop.policy:
        from .policy.engine import PolicyEngine

        return _over_ranges(PolicyEngine(), loop)
    from .conic import ConicEngine

    return _over_ranges(ConicEngine(), loop)


def smt_engine(model: Model, solver: Literal["z3", "cvc5"]) -> Engine:
    from .smt import SmtEngine

    return _over_ranges(SmtEngine(solver=solver), model)


def _over_ranges(engine: Engine, loop: Model | Loop) -> Engine:
    if not loop.family:
        return engine
    if loop.controller or loop.policy:
        raise InputError(
            f"{loop.name}: parameters: have ranges, and a proof over them does not cover a "
            "network. Take the ranges out to audit it on one plant."
        )
    from .robust.engine import RobustEngine

    return RobustEngine(engine)
