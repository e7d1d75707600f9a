"""A solver behind a pipe. Run as a script; it imports only the libraries that it is named.

A request is a line of JSON that names its `solver`, and a reply is one that has a `status` or an
`error`. z3 and cvc5 take an SMT-LIB `script` of declarations and assertions, the `names` whose
values are wanted, and perhaps a term to `maximize` or a limit on z3's `effort`; they give `values`
as pairs of hexadecimal integers. Clarabel takes `cones`, `seconds`, and `arrays`, which lists the
type and size in bytes of each array after the line; it gives `vectors` of doubles in base 64.
A `call` has one array, a callable that the parent pickled, and gives its `answer` the same way.
"""

import base64
import contextlib
import ctypes
import importlib
import json
import os
import pickle
import queue
import signal
import sys
import threading
import time
from fractions import Fraction
from typing import Any

Reply = dict[str, Any]
_PR_SET_PDEATHSIG = 1

_REGULARISATIONS = (1e-8, 1e-7, 1e-6)
"""Clarabel factorises without pivoting, and long chains of equations, such as those of a loop with
integrators, can break that down at its default, which is the first. More costs accuracy."""


def ask_z3(script: str, names: list[str], maximize: str | None, effort: int = 0) -> Reply:
    z3: Any = importlib.import_module("z3")
    # A context for each query, so that no answer depends on the queries before it.
    context = z3.Context()
    solver = z3.Optimize(ctx=context) if maximize else z3.SimpleSolver(ctx=context)
    if not maximize and "(ite " in script:
        # Only the encoding as it stands has an `ite`, and its equations are best solved first.
        tidy = z3.Then("simplify", "propagate-values", "solve-eqs", ctx=context)
        solver = z3.Then(z3.Repeat(tidy, ctx=context), "smt", ctx=context).solver()
    if effort:
        solver.set("rlimit", effort)
    # Unlike the z3 program, which drops what it cannot parse and goes on, this raises.
    solver.from_string(script + (f"(maximize {maximize})" if maximize else ""))
    status = str(solver.check())
    if status == "unknown":
        return {"error": f"it answered unknown ({solver.reason_unknown()})"}
    if status == "unsat":
        return {"status": status}
    if maximize and str(z3.OptimizeObjective(solver, 0, True).upper_values()[0]) != "0":
        return {"status": "unbounded"}
    model = solver.model()
    values = [model.eval(z3.Real(name, context), model_completion=True) for name in names]
    return _sat([Fraction(value.as_string()) for value in values])


def ask_cvc5(script: str, names: list[str], maximize: str | None) -> Reply:
    if maximize:
        return {"error": "it does not optimise"}
    cvc5: Any = importlib.import_module("cvc5")
    solver = cvc5.Solver(cvc5.TermManager())
    solver.setOption("strict-parsing", "true")
    solver.setOption("produce-models", "true")
    parser = cvc5.InputParser(solver)
    parser.setStringInput(cvc5.InputLanguage.SMT_LIB_2_6, script, "query")
    symbols = parser.getSymbolManager()
    while not (command := parser.nextCommand()).isNull():
        if "error" in (said := command.invoke(solver, symbols)):
            return {"error": said}
    result = solver.checkSat()
    if result.isUnsat():
        return {"status": "unsat"}
    if not result.isSat():
        return {"error": f"it answered {result}"}
    terms = {term.getSymbol(): term for term in symbols.getDeclaredTerms()}
    return _sat([solver.getValue(terms[name]).getRealValue() for name in names])


def _sat(values: list[Fraction]) -> Reply:
    # Hexadecimal, because Python refuses to read very long decimal integers.
    return {"status": "sat", "values": [[hex(v.numerator), hex(v.denominator)] for v in values]}


def run_clarabel(
    arrays: list[Any], cones: list[tuple[str, int]], seconds: float, rough: bool = False
) -> tuple[str, list[Any]]:
    """Minimise cost . x where sides - A x lies in the cones. Gives the status, and x, z and s.

    A `rough` solve is for an estimate, from which no certificate is made.
    """
    clarabel, np, sparse = map(importlib.import_module, ("clarabel", "numpy", "scipy.sparse"))
    rows, columns, values, sides, cost = arrays
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.presolve_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-6 if rough else 1e-10
    if rough:
        settings.max_iter = 50
        settings.iterative_refinement_reltol = settings.iterative_refinement_abstol = 1e-7
    A = sparse.csc_matrix((values, (rows, columns)), shape=(len(sides), len(cost)))
    P = sparse.csc_matrix((len(cost), len(cost)))
    kinds = [getattr(clarabel, kind)(size) for kind, size in cones]

    def solve(regularisation: float) -> Any:
        settings.static_regularization_constant = regularisation
        settings.time_limit = max(end - time.monotonic(), 0.0)  # looked at between iterations only
        return clarabel.DefaultSolver(P, cost, A, sides, kinds, settings).solve()

    end = time.monotonic() + seconds
    result = solve(_REGULARISATIONS[0])
    for more in _REGULARISATIONS[1:]:
        if str(result.status) == "NumericalError":
            result = solve(more)
    vectors = (result.x, result.z, result.s)
    return str(result.status), [np.array(each, dtype=float) for each in vectors]


def _reply(request: dict[str, Any]) -> Reply:
    if request["solver"] == "call":
        answer = pickle.loads(request["arrays"][0][1])()
        return {"answer": base64.b64encode(pickle.dumps(answer)).decode()}
    if request["solver"] != "clarabel":
        ask = {"z3": ask_z3, "cvc5": ask_cvc5}[request["solver"]]
        limit = {"effort": request["effort"]} if "effort" in request else {}
        return ask(request["script"], request["names"], request["maximize"], **limit)
    np = importlib.import_module("numpy")
    arrays = [np.frombuffer(data, kind) for kind, data in request["arrays"]]
    cones, rough = request["cones"], request.get("rough", False)
    status, vectors = run_clarabel(arrays, cones, request["seconds"], rough)
    return {"status": status, "vectors": [base64.b64encode(each).decode() for each in vectors]}


def _read(requests: queue.SimpleQueue[dict[str, Any]]) -> None:
    try:
        for request in map(json.loads, pipe := sys.stdin.buffer):
            arrays = [(kind, pipe.read(size)) for kind, size in request.get("arrays", ())]
            requests.put(request | {"arrays": arrays})
    finally:
        # The pipe closes when the parent dies, however it dies, and even in the middle of a query.
        os._exit(0)


def main() -> None:
    sys.set_int_max_str_digits(0)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        # cvc5 holds the interpreter's lock while it solves, so `_read` would not notice.
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    requests: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
    # Loading a library while another thread waits on standard input can hang on Windows.
    for name in sys.argv[1:]:
        importlib.import_module(name)
    threading.Thread(target=_read, args=(requests,), daemon=True).start()
    while True:
        try:
            reply = _reply(requests.get())
        except BaseException as error:  # a Rust panic is no Exception
            reply = {"error": f"{type(error).__name__}: {error}"}
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
