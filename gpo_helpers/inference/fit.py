"""From snapshots to a model, in one call."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpo_helpers.base.checks import choice, number
from gpo_helpers.inference import diagnosis
from gpo_helpers.inference.operators import SOLVERS, STRUCTURES, infer, lyapunov
from gpo_helpers.inference.training import Training, training_step
from gpo_helpers.model.flows import flow_of
from gpo_helpers.model.model import Model
from gpo_helpers.reduction.basis import Basis, Rank, pod
from gpo_helpers.reduction.cubature import choose_points
from gpo_helpers.reduction.projection import (
    METHODS,
    Need,
    Projection,
    at_full_snapshots,
    project_inputs,
)
from gpo_helpers.reduction.runs import inputs


def fit(
    states: Any,
    t: Any = None,
    energy: Any = None,
    *,
    structure: str,
    rank: Rank | None = None,
    tolerance: float | None = None,
    basis: Basis | None = None,
    blocks: int = 1,
    center: Any = None,
    method: str = "matched",
    ddts: Any = None,
    gradients: str | None = None,
    ridge: float | None = None,
    solver: str | None = None,
    refine: bool = False,
    hyper_reduction: float | None = None,
    check: bool = True,
) -> Model:
    """Learn the reduced model x' = D ∇H_r(x) from snapshots and a known energy.

    Parameters
    ----------
    states : (n, k) array, a list of them, or a `Projection`
        Snapshots, in columns. A projection brings its own times, energy and basis.
    t : (k,) array, or one for each run
    energy : Energy, or one for each run
        The model keeps the first.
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
        replays the snapshots best.
    solver : str
        As in `infer`.
    refine : bool
        Fit the operator to whole trajectories afterwards.
    hyper_reduction : float
        A relative tolerance for summing the potential over a few points in place of all.
    check : bool
        Replay the snapshots for the model's report, and warn of a doubtful fit.
    """
    _check_options(structure, method, ridge, solver, refine)
    if hyper_reduction is not None:
        number("hyper_reduction", hyper_reduction, above=0, below=1)
    need = _need(method, gradients, structure)

    if isinstance(states, Projection):
        if any(value is not None for value in (t, energy, basis, ddts)):
            raise ValueError(
                "A Projection holds its own t, energy, basis and ddts. Leave those out."
            )
        data = _cut(states, rank, tolerance, blocks, center)
    elif basis is not None:
        data = project_inputs(inputs(states, t, energy, ddts), basis, need)
        data = _cut(data, rank, tolerance, blocks, center)
    else:
        given = inputs(states, t, energy, ddts)
        data = project_inputs(given, pod(states, rank, blocks, center, tolerance=tolerance), need)
    diagnosis.check_data(data, method)

    cubature = None if hyper_reduction is None else choose_points(data, hyper_reduction)
    flows = tuple(flow_of(run.energy, data.basis, cubature) for run in data.runs)
    training = Training(data, flows, training_step(data))
    if method == "matched":
        start, chosen = training.regress(structure, ridge, solver)
        ridges = {chosen, ridge or 0.0}
        D, ridge = training.with_full_gradients((start, chosen), structure, ridges, solver)
    else:
        (F, Z), ridge, start = data.pairs(method, gradients), ridge or 0.0, None
        if structure == "conservative" and not ridge:
            D = lyapunov(F, Z, method)
        else:
            D = infer(F, Z, structure, ridge=ridge, solver=solver)
    if refine:
        from gpo_helpers.inference.refinement.descent import refine_model

        training, D = refine_model(training, D, structure, start)

    model = Model(
        D, data.basis, data.runs[0].energy, structure, training.dt, method, ridge, cubature
    )
    model = replace(model, report=diagnosis.report(training, D, structure, refine, replay=check))
    if check:
        diagnosis.warn(data, model)
    return model


def _need(method: str, gradients: str | None, structure: str) -> Need:
    if at_full_snapshots(method, gradients):
        return "needed"
    return "useful" if method == "matched" and structure != "conservative" else "unused"


def _cut(
    data: Projection, rank: Rank | None, tolerance: Any, blocks: int, center: Any
) -> Projection:
    """Of the options that shape a basis, only the rank can apply to one that is already made."""
    if tolerance is not None or center is not None or blocks not in (1, len(data.basis.ranks)):
        raise ValueError("The basis is already made. Give tolerance, blocks and center to `pod`.")
    return data if rank is None else data.truncate(rank)


def _check_options(structure: str, method: str, ridge: Any, solver: Any, refine: Any) -> None:
    choice("structure", structure, STRUCTURES)
    if choice("method", method, METHODS) in ("paper-v", "paper-p") and (
        structure != "conservative" or ridge or refine
    ):
        raise ValueError(
            f"method={method!r} is the paper's solve for structure='conservative', with no ridge "
            "or refinement. Use method='paper' or the default."
        )
    if solver is not None:
        choice("solver", solver, SOLVERS)
    if ridge is not None and number("ridge", ridge) < 0:
        raise ValueError(f"ridge is {ridge}, but must be at least 0, or None to have it chosen.")
    if not isinstance(refine, bool | np.bool_):
        raise TypeError(f"refine is {refine!r}, but must be True or False.")
