"""Refinement: the structured D whose trajectories, and not just its slopes, fit the snapshots.

Levenberg–Marquardt lowers the cost of `shooting.py` while its slack shrinks. Each stage offers a
model, and the best one that also does well from other starts is kept.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gpo_helpers.checks import EPS, Array
from gpo_helpers.inference.shooting import Legs, Path, Smoother
from gpo_helpers.inference.training import Training
from gpo_helpers.inference.update import Update
from gpo_helpers.integration.flow import one_blas_thread
from gpo_helpers.integration.stepping import IntegrationError
from gpo_helpers.progress import progress

SLACKS = (1.0, 1e-2, 1e-4, 1e-6, 1e-9)  # errors build up over about 1 / √slack legs
ITERATIONS = 8  # of one stage, at most
TRIALS = 5  # dampings tried in one iteration
DAMPING = 1e-5  # at the start of a stage, relative to the typical curvature
SETTLED = 1e-2  # relative change of a cost at which an iteration ends
WORK = 3e11  # multiplications in all: half a minute or so
HALVINGS = 4  # of the model's step, at most
WORTHWHILE = 1.2  # the factor by which half the step must cut the error, as it doubles the time
CLOSE = 1.02  # times the projection error: nothing is left to gain

# The guard against overfitting. Factors are on errors, and not on their squares.
RESTARTS = (0.07, 0.17, 0.31, 0.53)  # fractions of a run, uneven so as to miss any period
CARRIED = 1.25  # a gain on the restarts that shows better dynamics
LARGE = 4.0  # a gain on the replay that is worth having without that,
FRAGILE = 2.0  # unless the restarts lose this much


def refine_model(training: Training, D: Array, structure: str) -> tuple[Training, Array]:
    """The refined operator, and `training` with its step. It replays no worse than D."""
    error = training.error(D)
    if error <= CLOSE**2 * training.floor:
        return training, D
    with one_blas_thread():
        stages = _Descent(structure).stages(training, D)
        offers = [(t.error(X, error), t, X) for t, X in progress(stages, "Refining", len(SLACKS))]
        usual = _restart_error(training, D)
        for stage in np.argsort([offer[0] for offer in offers]):
            new, refined, operator = offers[stage]
            if new < error:
                # The first stage looks a few steps ahead, so it cannot learn one path by heart.
                needed = 1 / FRAGILE if LARGE**2 * new < error else CARRIED if stage else 1.0
                if needed**2 * _restart_error(refined, operator) <= usual:
                    return refined, operator
    return training, D


def _restart_error(training: Training, D: Array) -> float:
    """The squared error in the basis of runs from later snapshots, to which no fit is tuned."""
    total = 0.0
    for run, flow in zip(training.data.runs, training.flows, strict=True):
        for first in {1 + int(share * (run.t.size - 2)) for share in RESTARTS}:
            try:
                x = flow.run(D, run.x[:, first], run.t[first:], training.dt, halvings=2)
            except IntegrationError:
                return np.inf
            with np.errstate(over="ignore"):
                total += np.sum(((x - run.x[:, first:]) / training.scale[:, None]) ** 2)
    return total


@dataclass
class _Descent:
    """The optimiser. It counts its work and not its time, so that any machine gives one result."""

    structure: str
    work: float = 0.0
    allowed: float = 0.0

    def stages(self, training: Training, D: Array) -> Iterator[tuple[Training, Array]]:
        """The model after each slack. Work that one stage leaves is passed to the next."""
        units = np.outer(training.scale, training.scale)
        legs = Legs.of(training)
        if not legs.h.size:
            return
        D, x = D / units, legs.guess
        for stage, slack in enumerate(SLACKS):
            self.allowed = WORK * (stage + 1) / len(SLACKS)
            path = self.minimise(legs, D, x, slack)
            for _ in range(HALVINGS if stage == 1 else 0):
                # The best D makes up for only a part of the error of a long step.
                halved = replace(training, dt=training.dt / 2)
                finer = Legs.of(halved)
                if self.work > self.allowed or not np.isclose(finer.h.sum() / legs.h.sum(), 1):
                    break
                other = self.minimise(finer, path.smoother.D if path else D, finer.guess, slack)
                if WORTHWHILE**2 * _level(other, training) > _level(path, training):
                    break
                training, legs, x, path = halved, finer, finer.guess, other
            if path:
                D, x = path.smoother.D, path.x
            yield training, D * units

    def minimise(self, legs: Legs, D: Array, x: Array, slack: float) -> Path | None:
        """Levenberg–Marquardt from D and the path x. None if D has no path near the snapshots."""
        path, damping = self.settle(legs, D, x, slack), DAMPING
        for _ in range(ITERATIONS):
            if path is None or not path.cost or self.work > self.allowed:
                break
            update, before = Update.about(path, self.structure), path.cost
            self.work += update.work
            for _ in range(TRIALS):
                trial = None
                with suppress(np.linalg.LinAlgError):
                    trial = self.settle(legs, update.operator(damping), path.x, slack)
                if trial and trial.cost < before:
                    path, damping = trial, max(damping / 10, 1e3 * EPS)
                    break
                damping *= 30
            if path.cost > (1 - SETTLED) * before:
                break
        return path

    def settle(self, legs: Legs, D: Array, x: Array, slack: float) -> Path | None:
        """The best path for D, by Newton's method from x, or None if that fails."""
        # A wild trial overflows, or leaves the domain of the energy.
        with suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            for _ in range(TRIALS):
                self.work += legs.work
                smoother = Smoother.about(legs, D, x, slack)
                first = smoother.sweep(x)
                path = smoother.sweep(first.x)
                if abs(path.cost - first.cost) <= SETTLED * path.cost < np.inf:
                    return path
                x = path.x
        return None


def _level(path: Path | None, training: Training) -> float:
    """The mean squared error at a snapshot, with the part outside the basis."""
    snapshots = sum(run.t.size for run in training.data.runs)
    return path.cost / len(path.residuals) + training.floor / snapshots if path else np.inf
