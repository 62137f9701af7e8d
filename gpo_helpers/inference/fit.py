"""From snapshots to a model: basis, projection, pairs, operator, model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpo_helpers.base.checks import STRUCTURES, choice, count, number
from gpo_helpers.energy.energy import substituted
from gpo_helpers.inference import diagnosis
from gpo_helpers.inference.candidates import best_regression
from gpo_helpers.inference.form import Form
from gpo_helpers.inference.judge import Judge
from gpo_helpers.inference.operators import SOLVERS
from gpo_helpers.inference.paper import paper_candidate
from gpo_helpers.inference.training import Candidate, Training
from gpo_helpers.integration.scheme import ORDERS
from gpo_helpers.model.model import Model
from gpo_helpers.model.report import Report
from gpo_helpers.reduction.basis import Basis, Rank, pod
from gpo_helpers.reduction.basis_checks import block_sizes
from gpo_helpers.reduction.cubature import choose_points
from gpo_helpers.reduction.noise import is_noisy, smoothed
from gpo_helpers.reduction.pairs import METHODS, at_full_snapshots
from gpo_helpers.reduction.projection import Need, Projection, project_runs
from gpo_helpers.reduction.runs import UNKNOWN, FullRun, full_runs, under


def fit(
    states: Any,
    t: Any = None,
    energy: Any = None,
    *,
    structure: str,
    rank: Rank | None = None,
    tolerance: float | None = None,
    basis: Basis | None = None,
    blocks: int | Sequence[int] = 1,
    center: Any = None,
    method: str = "matched",
    ddts: Any = None,
    gradients: str | None = None,
    ridge: float | None = None,
    solver: str | None = None,
    refine: bool = False,
    hyper_reduction: float | None = None,
    check: bool = True,
    order: int | None = None,
    inputs: Any = None,
    outputs: Any = None,
    parameters: Any = None,
    operator_terms: Any = None,
    learn: Any = None,
) -> Model:
    """Learn the reduced model x' = D(μ) ∇H_r(x; μ) + B u from snapshots and an energy.

    Parameters
    ----------
    states : (n, k) array, a list of them, or a `Projection`
        Snapshots, in columns. A projection brings its own times, energy and basis.
    t : (k,) array, or one for each run
    energy : Energy, or one for each run
        The model keeps the first. "quadratic" finds one for a linear system.
    structure : str
        "conservative": D = −Dᵀ. "dissipative": D + Dᵀ ⪯ 0. "gradient_flow": D = Dᵀ ⪯ 0.
    rank, tolerance, blocks, center
        As in `pod`.
    basis : Basis
        One made earlier. `rank` then truncates it.
    method : str
        "matched" fits the pairs that the time step itself satisfies. "paper", "paper-v" and
        "paper-p" are GP-OpInf, GP-OpInf-V and GP-OpInf-P.
    ddts : like `states`
        Your own time derivatives, in place of differences.
    gradients : "full" or "projected"
        The snapshots at which the paper's methods take ∇H, by default the full ones.
    ridge : float
        As in `infer`. By default the paper's methods take none, and matched pairs the one that
        follows the snapshots best.
    solver : str
        As in `infer`.
    refine : bool
        Fit the operator to whole trajectories afterwards.
    hyper_reduction : float
        A relative tolerance for summing the potential over a few points in place of all.
    check : bool
        Replay the snapshots for the model's report, and warn of a doubtful fit.
    order : 2 or 4
        Of the pairs and the time steps. By default, the one that follows the snapshots best.
    inputs, outputs : (m, k) samples, (m, k − 1) held values or a function of one time
        u, and the outputs y whose product with u is the power supplied. A list for several runs.
    parameters : dict
        From each symbol, or its name, to one value for each run, or one for all.
    operator_terms : list of SymPy expressions
        The weights wⱼ(μ) in D = Σ wⱼ Dⱼ, by default [1].
    learn : list of symbols
        Coefficients of the energy that are found from the data.
    """
    _check_options(structure, method, order, ridge, solver, refine, hyper_reduction)
    full_gradients = at_full_snapshots(method, gradients)
    quadratic = isinstance(energy, str) and bool(choice("energy", energy, ["quadratic"]))
    given = _runs(states, t, UNKNOWN if quadratic else energy, basis, ddts)
    form = Form.of(given, structure, operator_terms, learn)
    given = form.checked(under(given, inputs, outputs, parameters, form.symbols), method)

    # The basis, and the projection: the only steps that see the grid.
    if isinstance(states, Projection):
        projections = {
            "": _cut(Projection(states.basis, tuple(given)), rank, tolerance, blocks, center)
        }
    elif basis is not None:
        data = project_runs(given, basis, _need(method, full_gradients, structure))
        projections = {"": _cut(data, rank, tolerance, blocks, center)}
    else:
        arrays = [run.states.array for run in given]
        basis = pod(arrays if arrays[1:] else arrays[0], rank, blocks, center, tolerance=tolerance)
        projections = _projections(given, basis, method, _need(method, full_gradients, structure))
    diagnosis.check_data(projections[""], method)
    trainings = [
        Training(data, structure, form.weights_of(given), _points(data, hyper_reduction), name=name)
        for name, data in projections.items()
    ]

    # What is unknown of the energy.
    if quadratic:
        from gpo_helpers.inference.quadratic import with_quadratic_energies

        trainings = with_quadratic_energies(trainings[0], order)
    if form.unknown:
        from gpo_helpers.inference.coefficients import with_coefficients

        trainings = with_coefficients(trainings, form.unknown, order)

    # The pairs and the operator.
    if method == "matched":
        judge = best_regression(trainings, order, ridge, solver)
    else:
        judge = Judge(paper_candidate(trainings[0], method, full_gradients, ridge or 0.0, solver))
    if refine:
        from gpo_helpers.inference.refinement.descent import offers

        keep_order = order is not None or method != "matched"
        for offer in () if judge.content else offers(judge.best, keep_order):
            judge.accepts(offer)

    # The model.
    model = _model(judge.best, form, method, diagnosis.report(judge.best, refine, replay=check))
    if check:
        diagnosis.warn_of_doubts(judge.best, model)
    return model


def _runs(states: Any, t: Any, energy: Any, basis: Any, ddts: Any) -> list[Any]:
    if not isinstance(states, Projection):
        return full_runs(
            states, t, energy, ddts, len(basis.modes) if isinstance(basis, Basis) else None
        )
    if any(value is not None and value is not UNKNOWN for value in (t, energy, basis, ddts)):
        raise ValueError("A Projection holds its own t, energy, basis and ddts. Leave those out.")
    return list(states.runs)


def _projections(
    given: list[FullRun], basis: Basis, method: str, need: Need
) -> dict[str, Projection]:
    """By name: that on the POD basis, and before it that on smoothed modes if there is noise."""
    data = project_runs(given, basis, need)
    if method == "matched" and is_noisy(data):
        unknown = dict.fromkeys(given[0].energy.parameters, 1.0)
        energy = substituted(substituted(given[0].energy, given[0].parameters), unknown)
        if (smooth := smoothed(data, energy)) is not None:
            return {"smoothed modes": project_runs(given, smooth, "unused"), "": data}
    return {"": data}


def _need(method: str, full_gradients: bool, structure: str) -> Need:
    if full_gradients:
        return "needed"
    return "useful" if method == "matched" and structure != "conservative" else "unused"


def _cut(
    data: Projection, rank: Rank | None, tolerance: Any, blocks: Any, center: Any
) -> Projection:
    """Of the options that shape a basis, only the rank can apply to one that is already made."""
    sizes = block_sizes(blocks, len(data.basis.modes))
    if tolerance is not None or center is not None or (sizes[1:] and sizes != data.basis.sizes):
        raise ValueError("The basis is already made. Give tolerance, blocks and center to `pod`.")
    return data if rank is None else data.truncate(rank)


def _points(data: Projection, tolerance: float | None) -> Any:
    return None if tolerance is None else choose_points(data, tolerance)


def _model(best: Candidate, form: Form, method: str, report: Report) -> Model:
    training, r = best.training, len(best.training.scale)
    operator = best.operator(0)
    ports: dict[str, Any] = {}
    if training.ports:
        ports = {"B": operator[:r, r:], "C": -operator[r:, :r], "S": -operator[r:, r:]}
    terms = dict(zip(form.weights, best.operators[:, :r, :r], strict=True))
    return Model(
        operator=operator[:r, :r],
        basis=training.data.basis,
        energy=substituted(training.runs[0].energy, training.coefficients),
        structure=training.structure,
        dt=best.scheme.dt,
        method=method,
        ridge=best.ridge,
        cubature=training.cubature,
        report=report,
        order=best.scheme.order,
        first_steps=best.scheme.first,
        operator_terms={} if form.weights == (1,) else terms,
        parameter_ranges=form.ranges_of(training.runs),
        coefficients=training.coefficients,
        uncertainties=training.uncertainties,
        **ports,
    )


def _check_options(
    structure: str,
    method: str,
    order: Any,
    ridge: Any,
    solver: Any,
    refine: Any,
    hyper_reduction: Any,
) -> None:
    choice("structure", structure, STRUCTURES)
    if choice("method", method, METHODS) in ("paper-v", "paper-p") and (
        structure != "conservative" or ridge or refine
    ):
        raise ValueError(
            f"method={method!r} is the paper's solve for structure='conservative', with no ridge "
            "or refinement. Use method='paper' or the default."
        )
    if order is not None and count("order", order) not in ORDERS:
        raise ValueError(f"order is {order}, but must be 2 or 4, or None to have it chosen.")
    if order == 4 and method != "matched":
        raise ValueError(f"method={method!r} has order 2, as published. For 4, leave method out.")
    if solver is not None:
        choice("solver", solver, SOLVERS)
    if ridge is not None and number("ridge", ridge) < 0:
        raise ValueError(f"ridge is {ridge}, but must be at least 0, or None to have it chosen.")
    if not isinstance(refine, bool | np.bool_):
        raise TypeError(f"refine is {refine!r}, but must be True or False.")
    if hyper_reduction is not None:
        number("hyper_reduction", hyper_reduction, above=0, below=1)
