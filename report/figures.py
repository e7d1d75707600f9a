"""The one picture that shows a result best."""

from matplotlib.figure import Figure

from .. import verify
from ..models import InputError
from . import design_plots, monitoring_plot, run_plots, tube_plots


def figure_of(result: object) -> Figure:
    """The run, where the result has one; or else its proved bounds against the safe limits."""
    match result:
        case verify.AttackResult() | verify.DesignResult() | verify.AuditResult():
            return figure_of(result.certification)
        case verify.CertifyResult() | verify.InvariantResult() if result.statement.run:
            return run_plots.replayed(result.statement)
        case verify.CertifyResult():
            return tube_plots.certified_tube(result)
        case verify.InvariantResult():
            return tube_plots.region_tube(result)
        case verify.ReachResult():
            return tube_plots.reach_tube(result)
        case verify.SimulateResult():
            return run_plots.simulated(result)
        case verify.CompareResult():
            return design_plots.compared(result)
        case verify.MonitorResult():
            return monitoring_plot.watched(result)
    raise InputError(f"found a {type(result).__name__}, which has no plot.")
