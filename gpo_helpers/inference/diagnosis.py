"""Whether the snapshots, the energy and the fitted model agree, said in plain words."""

import warnings

import numpy as np

from gpo_helpers.base.checks import EPS, Array
from gpo_helpers.energy.energy import check_gradient
from gpo_helpers.inference.training import Training
from gpo_helpers.integration.flow import side_by_side
from gpo_helpers.integration.scheme import Scheme
from gpo_helpers.integration.stepping import IntegrationError
from gpo_helpers.model.model import Model
from gpo_helpers.model.report import ModelWarning, Report
from gpo_helpers.reduction.projection import Projection, Run
from gpo_helpers.reduction.restriction import restricted

DRIFT = 1e-2  # of H, relative to its terms: more than a sound solver on another grid explains
CREEP = 1e-4  # likewise, for a rise of H that never pauses
POOR = 0.1  # error of a replay, relative to the motion, that deserves a warning
SAMPLES = 200  # states of a replay at which the energy is evaluated


def check_data(data: Projection, method: str) -> None:
    """Refuse data from which nothing can be learnt, and a gradient that is not the energy's."""
    if sum(run.t.size for run in data.runs) < 3:
        raise ValueError("states holds too few snapshots to fit: two. Give at least three.")
    if method != "matched" and any(run.t.size < 3 and run.ddts is None for run in data.runs):
        raise ValueError(
            "states holds too few snapshots for the paper's differences. Give three or more."
        )
    size = max(run.norms.sum(axis=0).max() for run in data.runs) ** 0.5
    if all(np.ptp(run.x, axis=1).max() <= 10 * EPS * size for run in data.runs):
        raise ValueError(
            "states are constant in time, so they say nothing of D. Give snapshots that move."
        )
    for run in data.runs:
        check_gradient(restricted(run.energy, data.basis), run.x[:, [0, run.t.size // 2, -1]])


def report(training: Training, D: Array, structure: str, refined: bool, replay: bool) -> Report:
    runs, parts = training.data.runs, training.data.basis.parts
    outside = np.sum([run.states.outside.sum(axis=1) for run in runs], axis=0)
    total = sum(run.norms.sum() for run in runs)
    reach = tuple(np.max([run.states.outside.max(axis=1) for run in runs], axis=0) ** 0.5)
    projection = float(np.sqrt(outside.sum() / total))
    if not replay:
        return Report(projection, None, None, refined, tuple(map(float, reach)))

    def by_block(x: Array) -> Array:
        return np.array([np.sum(x[own] ** 2) for _, own in parts])

    def measure(i: int) -> tuple[Array, float]:
        run, flow = runs[i], training.flows[i]
        try:
            x = flow.run(D, run.x[:, 0], run.t, Scheme(training.dt))
        except IntegrationError:
            return np.full(len(parts), np.inf), np.inf
        with np.errstate(over="ignore"):
            errors = by_block(x - run.x)
        if not flow.energy.has_value or errors.sum() > total / EPS:
            return errors, np.inf
        H = flow.energy(x[:, :: 1 + x.shape[1] // SAMPLES])
        return errors, energy_drift(H, structure)

    errors, drifts = zip(*side_by_side(measure, range(len(runs)), training.flows), strict=True)
    error = outside + np.sum(errors, axis=0)
    motion = outside + sum(by_block(run.x - run.x.mean(axis=1, keepdims=True)) for run in runs)
    motion += 1e-12 * sum(run.norms.sum(axis=1) for run in runs) + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        worst = np.argmax(error / motion)
        motion_errors = tuple(float(np.sqrt(e[worst] / motion[worst])) for e in (outside, error))
    drift = max(drifts) if all(run.energy.has_value for run in runs) else None
    training_error = float(np.sqrt(error.sum() / total))
    return Report(
        projection, training_error, drift, refined, tuple(map(float, reach)), motion_errors
    )


def warn(data: Projection, model: Model) -> None:
    """Warn if the snapshots contradict the energy, and if the model cannot replay them."""
    assert model.report is not None
    found = [next(filter(None, (_contradiction(run, model.structure) for run in data.runs)), "")]
    projection, error = model.report.motion_errors
    if error > max(POOR, min(3 * projection, 0.5)):
        fault = "it blows up" if error > 1e3 else f"its error is {error:.0%} of the motion"
        remedy = "Check the energy and the structure, and try refine=True or another rank."
        found.append(
            f"The model cannot replay its own training data: {fault}, where the basis alone leaves "
            f"{projection:.1%}. {'Raise the rank.' if projection > POOR else remedy}"
        )
    for message in filter(None, found):
        warnings.warn(message, ModelWarning, stacklevel=3)


def _contradiction(run: Run, structure: str) -> str:
    if not run.energies.size:
        return ""
    H, size = run.energies[0], run.energies[1].max()
    rise, fall = _rise(H), _rise(-H)
    check = "Check the sign and the factor of each term of the energy H"
    if structure == "conservative" and max(rise, fall) > DRIFT * size:
        hint = ", or use structure='dissipative'" if fall > 10 * rise else ""
        return (
            f"The snapshots do not conserve the energy: it ranges from {H.min():.4g} to "
            f"{H.max():.4g}, but structure='conservative' keeps it. {check}{hint}."
        )
    if structure != "conservative" and rise > size * (CREEP if rise > 10 * fall else DRIFT):
        return (
            f"The energy rises along the snapshots, by {rise:.3g} from a start at {H[0]:.4g}, but "
            f"structure={structure!r} only lets it fall. {check}."
        )
    return ""


def energy_drift(H: Array, structure: str) -> float:
    """The range of H along a run, or its largest rise if it may fall, over its largest size."""
    change = np.ptp(H) if structure == "conservative" else _rise(H)
    return float(change / (np.abs(H).max() or 1))


def _rise(H: Array) -> float:
    return float(np.max(H - np.minimum.accumulate(H)))
