"""Refinement: the structured D whose trajectories, and not just its slopes, fit the snapshots.

Levenberg–Marquardt lowers the cost of `shooting.py` while its slack shrinks. Each stage offers a
model, and the best one that also does well from other starts is kept.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gpo_helpers.base.checks import EPS, Array
from gpo_helpers.base.progress import progress
from gpo_helpers.base.threads import one_blas_thread
from gpo_helpers.inference.refinement.gauss_newton import Tether, Update
from gpo_helpers.inference.refinement.shooting import Legs, Path, Smoother
from gpo_helpers.inference.training import Training
from gpo_helpers.integration.scheme import Scheme
from gpo_helpers.integration.stepping import IntegrationError

# Stages, as (slack, stiffness). Errors build up over about 1 / √slack legs. A change of D as large
# as D itself adds `stiffness` times the present cost. With none, a faint mode can run off to an
# infinite frequency.
LOOSE = tuple((slack, 0.05) for slack in (1.0, 1e-2, 1e-4, 1e-6, 1e-9))
TIGHT = ((1e-4, 1e3), (1e-6, 1e3), (1e-9, 1e2), (1e-9, 30.0), (1e-9, 10.0))
ITERATIONS = 8  # of one stage, at most
TRIALS = 5  # dampings tried in one iteration
DAMPING = 1e-5  # at the start of a stage, relative to the typical curvature
SETTLED = 1e-2  # relative change of a cost at which an iteration ends
WORK = 2e11  # multiplications in one descent: some twenty seconds
HALVINGS = 4  # of the model's step, at most
WORTHWHILE = 1.2  # the factor by which half the step must cut the error, as it doubles the time
ALIKE = 0.1  # relative difference within which two errors, or spans of time, count as equal
CLOSE = 1.02  # times the projection error: nothing is left to gain

RESTARTS = (0.07, 0.17, 0.31, 0.53)  # fractions of a run, uneven so as to miss any period
EVIDENCE = 3.0  # that a model must give of being better; see `_is_convincing`


def refine_model(
    training: Training, D: Array, structure: str, start: Array | None = None
) -> tuple[Training, Array]:
    """`training` with the refined model's step, and its operator. It replays no worse than D.

    The descent sets out from `start`, by default D, and the guard measures its gains from there.
    """
    best, units = (training.error(D), training, D), np.outer(training.scale, training.scale)
    if best[0] <= CLOSE**2 * training.floor or (len(D) == 1 and structure == "conservative"):
        return training, D
    start, replay = D if start is None else start, _errors(training, D, [0]).sum()
    error, restarts = training.error(start), _restart_error(training, start)

    def is_better(slack: float, new: float, refined: Training, X: Array) -> bool:
        # The fit weighs all blocks alike, but the plain error must not rise either.
        if not new < best[0] or _errors(refined, X, [0]).sum() > replay:
            return False
        return _is_convincing(_gain(error, new), _gain(restarts, _restart_error(refined, X)), slack)

    with one_blas_thread():
        for plan in LOOSE, TIGHT:
            stages = _Descent(structure, start / units).stages(training, plan)
            models = progress(stages, "Refining", len(plan))
            offers = [(t.error(X * units, best[0]), t, X * units) for t, X in models]
            for stage in np.argsort([offer[0] for offer in offers]):
                if is_better(plan[stage][0], *offers[stage]):
                    best = offers[stage]
            # If the last stage is unstable or overfitted, a second descent moves less.
            if not offers or error == np.inf or abs(np.log(_gain(best[0], offers[-1][0]))) < ALIKE:
                break
    return best[1:]


def _is_convincing(replay: float, restarts: float, slack: float) -> bool:
    """The guard against overfitting, from the factors by which two errors have fallen.

    A fit can learn one trajectory by heart, and then does no better from the other starts. A small
    gain is no evidence even if they share it: on KdV such a fit can double the later error. With a
    slack of 1 the fit looks only a few steps ahead, and any net gain will do.
    """
    return replay * restarts >= (EVIDENCE if slack < 1 else 1)


def _gain(before: float, after: float) -> float:
    """The factor by which an error has fallen, from its squares, which may be infinite."""
    with np.errstate(all="ignore"):
        return 1.0 if before == after else np.sqrt(np.divide(before, after)).clip(EPS, 1 / EPS)


def _restart_error(training: Training, D: Array) -> float:
    """The squared error of runs from later snapshots, to which no fit is tuned.

    It is capped at that of an unrelated trajectory, since a useless model is no better than one
    that blows up.
    """
    motion = sum(run.t.size * run.x.var(axis=1) for run in training.data.runs)
    unrelated = 2 * sum(1 - share for share in RESTARTS) * motion
    weights = training.scale**-2
    return min(float(e @ weights) for e in (_errors(training, D, RESTARTS), unrelated))


def _errors(training: Training, D: Array, starts: Sequence[float]) -> Array:
    """The squared error of each coordinate, over runs that start at these fractions of the data."""
    total = np.zeros(len(D))
    for run, flow in zip(training.data.runs, training.flows, strict=True):
        for first in {math.ceil(share * (run.t.size - 1)) for share in starts}:
            try:
                x = flow.run(D, run.x[:, first], run.t[first:], Scheme(training.dt), halvings=2)
            except IntegrationError:
                return total + np.inf
            with np.errstate(over="ignore"):
                total += np.sum((x - run.x[:, first:]) ** 2, axis=1)
    return total


@dataclass
class _Descent:
    """The optimiser. It counts its work and not its time, so that a result can be repeated."""

    structure: str
    start: Array  # an unrefined D. Operators here are those of the coordinates x / scale
    work: float = 0.0
    allowed: float = 0.0

    def stages(
        self, training: Training, plan: Sequence[tuple[float, float]]
    ) -> Iterator[tuple[Training, Array]]:
        """The model after each stage. Work that one stage leaves is passed to the next."""
        legs = Legs.of(training)
        if legs is None:
            return
        D, x = self.start, legs.guess
        for stage, (slack, stiffness) in enumerate(plan):
            self.allowed = WORK * (stage + 1) / len(plan)
            if self.work > WORK:
                return
            path = self.minimise(legs, D, x, slack, stiffness)
            for _ in range(HALVINGS if stage == 1 else 0):
                # The best D makes up for only a part of the error of a long step.
                halved = replace(training, dt=training.dt / 2)
                finer = Legs.of(halved)
                if finer is None or finer.h.sum() < (1 - ALIKE) * legs.h.sum():
                    break  # there is no room for twice the steps
                if self.work > self.allowed:
                    break
                other = self.minimise(finer, path.D if path else D, finer.guess, slack, stiffness)
                if not WORTHWHILE**2 * _level(other, training) <= _level(path, training):
                    break
                training, legs, x, path = halved, finer, finer.guess, other
            if path:
                D, x = path.D, path.x
            yield training, D

    def minimise(
        self, legs: Legs, D: Array, x: Array, slack: float, stiffness: float
    ) -> Path | None:
        """Levenberg–Marquardt from D and the path x. None if D has no path near the snapshots."""
        path, damping = self.settle(legs, D, x, slack), DAMPING
        for _ in range(ITERATIONS):
            if path is None or not path.cost or self.work > self.allowed:
                break
            tether = Tether(self.start, stiffness * path.cost / (np.sum(self.start**2) or np.inf))
            try:
                update, before = Update.about(path, self.structure, tether), tether.cost(path)
            except np.linalg.LinAlgError:
                break
            self.work += update.work
            for _ in range(TRIALS):
                trial = None
                with suppress(np.linalg.LinAlgError):
                    trial = self.settle(legs, update.operator(damping), path.x, slack)
                if trial and tether.cost(trial) < before:
                    path, damping = trial, max(damping / 10, 1e3 * EPS)
                    break
                damping *= 30
            if tether.cost(path) > (1 - SETTLED) * before:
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
