"""Refinement: the model whose trajectories, and not just its slopes, fit the snapshots.

Levenberg–Marquardt lowers the cost of `shooting.py` while its slack shrinks. Each stage offers a
model, and the judge decides.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gpo_helpers.base.checks import EPS, Array
from gpo_helpers.base.progress import progress
from gpo_helpers.base.threads import one_blas_thread
from gpo_helpers.base.values import Values
from gpo_helpers.inference.refinement import work
from gpo_helpers.inference.refinement.gauss_newton import Tether, Update
from gpo_helpers.inference.refinement.legs import Legs
from gpo_helpers.inference.refinement.shooting import Freedom, Path, Smoother
from gpo_helpers.inference.refinement.unknowns import Unknowns
from gpo_helpers.inference.training import Candidate, Training
from gpo_helpers.reduction.noise import noise_variances

# Stages, as (slack, stiffness). Errors build up over about 1 / √slack legs. A change of D as large
# as D itself adds `stiffness` times the present cost. With none, a faint mode can run off to an
# infinite frequency.
LOOSE = tuple((slack, 0.05) for slack in (1.0, 1e-2, 1e-4, 1e-6, 1e-9))
TIGHT = ((1.0, 1e3), (1e-4, 1e3), (1e-6, 1e3), (1e-9, 1e2), (1e-9, 30.0), (1e-9, 10.0))
PLANS = (LOOSE, TIGHT)
ITERATIONS = 8  # of one stage, at most
TRIALS = 5  # dampings tried in one iteration
DAMPING = 1e-5  # at the start of a stage, relative to the typical curvature
SETTLED = 1e-2  # relative change of a cost at which an iteration ends
UNEQUAL = 1e3  # the ratio of two blocks' variances, at most
SPANNED = 1e-12  # share of its squares that a basis misses, below which it spans the snapshots


def offers(candidate: Candidate, orders: Sequence[int] = ()) -> Iterator[Candidate]:
    """Models that follow the training runs over ever longer times, at these orders or its own."""
    own = candidate.scheme.order
    for order in [own, *(order for order in orders if order > own)]:
        anchor = replace(candidate, scheme=replace(candidate.scheme, order=order))
        if (legs := Legs.of(anchor)) is None:
            continue
        unknowns = Unknowns.of(legs, anchor)
        for plan in PLANS if len(unknowns.entries()) else ():
            stages = progress(Descent(unknowns, anchor).stages(plan), "Refining", len(plan))
            yield from (_with_uncertainties(offer, candidate) for offer in stages)


def _with_uncertainties(offer: Candidate, regression: Candidate) -> Candidate:
    """An interval that held the true coefficient must still hold it after its middle has moved."""
    old, new = regression.training, offer.training
    if not old.uncertainties:
        return offer
    moves = {s: abs(new.coefficients[s] - old.coefficients[s]) for s in old.uncertainties}
    widened = Values({s: old.uncertainties[s] + move for s, move in moves.items()})
    return replace(offer, training=replace(new, uncertainties=widened))


def _variances(training: Training, size: int) -> Array:
    """Each block is measured against what the basis misses of it, since no model does better."""
    parts = training.data.basis.parts
    units = np.array([training.scale[own.start] for _, own in parts]) ** 2
    missed = np.hstack([run.states.outside for run in training.runs]).mean(axis=1) / units
    squares = np.hstack([run.norms for run in training.runs]).mean(axis=1) / units
    missed = np.maximum(missed, max(missed.max() / UNEQUAL, SPANNED * squares.max()))
    variances = np.ones(size)
    variances[: len(training.scale)] = np.repeat(missed / missed.max(), training.data.basis.ranks)
    return variances


@dataclass
class Descent:
    """The optimiser, which stops when its work is spent."""

    unknowns: Unknowns
    anchor: Candidate
    spent: float = 0.0
    allowed: float = 0.0

    def stages(self, plan: Sequence[tuple[float, float]]) -> Iterator[Candidate]:
        """The model after each stage. Work that one stage leaves is passed to the next."""
        candidate, x, freedom = self.anchor, self.unknowns.legs.guess, self.first_freedom()
        for stage, (slack, stiffness) in enumerate(plan):
            self.allowed = work.WORK * (stage + 1) / len(plan)
            if self.spent > work.WORK:
                return
            path = self.minimise(candidate, x, replace(freedom, slack=slack), stiffness)
            if path is None:
                continue
            if freedom.doubt:
                # Only the first stage estimates the starts. Over longer times, a free start would
                # go astray to make up for the model's own errors.
                starts = np.where(
                    self.unknowns.legs.follows[:, None], freedom.starts, path.x[0, :, 0]
                )
                freedom = replace(freedom, starts=starts, doubt=0.0)
            if path.candidate is not candidate:
                yield path.candidate
            candidate, x = path.candidate, path.x

    @one_blas_thread()
    def first_freedom(self) -> Freedom:
        """The first snapshots are doubted as far as noise explains the misfit of single legs."""
        legs, training = self.unknowns.legs, self.anchor.training
        variances = _variances(training, legs.snapshots.shape[2])
        freedom = Freedom(1.0, variances, legs.snapshots[0])
        path = self.settle(self.anchor, legs.guess, freedom)
        if path is None or not path.cost:
            return freedom
        noise = np.repeat(noise_variances(training.data), training.data.basis.ranks)
        explained = len(legs.runs) * np.sum(noise / training.scale**2 / variances[: legs.rank])
        return replace(freedom, doubt=min(1.0, explained / path.cost))

    @one_blas_thread()
    def minimise(
        self, candidate: Candidate, x: Array, freedom: Freedom, stiffness: float
    ) -> Path | None:
        """Levenberg–Marquardt. None if the candidate has no path near the snapshots."""
        path, damping = self.settle(candidate, x, freedom), DAMPING
        for _ in range(ITERATIONS):
            if path is None or not path.cost or self.spent > self.allowed:
                break
            tether = Tether(self.unknowns, self.anchor, stiffness * path.cost)
            before = tether.cost(path)
            try:
                update = Update.about(path, tether)
            except (ValueError, np.linalg.LinAlgError):
                break
            self.spent += update.work
            for _ in range(TRIALS):
                trial = None
                with suppress(np.linalg.LinAlgError):
                    trial = self.settle(update.moved(update.step(damping)), path.x, freedom)
                if trial and tether.cost(trial) < before:
                    path, damping = trial, max(damping / 10, 1e3 * EPS)
                    break
                damping *= 30
            if tether.cost(path) > (1 - SETTLED) * before:
                break
        return path

    def settle(self, candidate: Candidate, x: Array, freedom: Freedom) -> Path | None:
        """The candidate's best path, by Newton's method from x, or None if that fails."""
        legs = self.unknowns.legs
        # A wild trial overflows, or leaves the domain of the energy.
        with suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            for _ in range(TRIALS):
                self.spent += legs.h.size * work.step_work(candidate)
                smoother = Smoother.about(legs, candidate, x, freedom)
                first = smoother.sweep(x)
                path = smoother.sweep(first.x)
                if abs(path.cost - first.cost) <= SETTLED * path.cost < np.inf:
                    return path
                x = path.x
        return None
