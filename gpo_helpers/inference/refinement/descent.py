"""Refinement: the model whose trajectories, and not just its slopes, fit the snapshots.

Levenberg–Marquardt lowers the cost of `shooting.py` while its slack shrinks. Each stage offers a
model, and the judge decides.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpo_helpers.base.progress import progress
from gpo_helpers.base.values import Values
from gpo_helpers.inference.judge import Judge
from gpo_helpers.inference.refinement import work
from gpo_helpers.inference.refinement.minimiser import Minimiser
from gpo_helpers.inference.refinement.shooting import Freedom
from gpo_helpers.inference.training import Candidate
from gpo_helpers.reduction.noise import is_noisy, noise_variances


class Stage(NamedTuple):
    slack: float  # errors build up over about 1 / √slack legs
    doubt: float  # of each run's start: at 1 it is as free as any state, and at 0 it is held
    stiffness: float  # times the cost: the price of a change as large as the operator itself


SLACKS = (1.0, 1e-2, 1e-4, 1e-6, 1e-9)
SOFT = 0.05  # with no stiffness at all, a faint mode can run off to an infinite frequency
HELD = tuple(Stage(slack, 0.0, SOFT) for slack in SLACKS)
# With noise, a model can bend to explain the error of a start. So free starts are offered first.
FREE = (*(Stage(slack, 1.0, SOFT) for slack in SLACKS), *HELD[-2:])
TIGHT = (
    *(Stage(slack, 0.0, 1e3) for slack in (1e-4, 1e-6)),
    *(Stage(1e-9, 0.0, stiffness) for stiffness in (1e2, 30.0, 10.0)),
)
PROBE = Stage(1e-2, 0.0, SOFT)  # at which two orders are compared
WORTHWHILE = 1.2  # the factor by which order 4 must cut the error there, as its steps cost more
ALIKE = 0.1  # relative difference within which two errors count as equal


def offers(regression: Candidate, keep_order: bool = True) -> Iterator[Candidate]:
    """Models that follow the training runs over ever longer times."""
    if (minimiser := Minimiser.of(regression)) is None:
        return
    if regression.scheme.order == 2 and not keep_order:
        minimiser = _better_order(minimiser)
    freedom = with_estimated_starts(minimiser)
    for plan in (FREE if is_noisy(regression.training.data) else HELD), TIGHT:
        found = list(progress(descend(minimiser, freedom, plan), "Refining", len(plan)))
        # The last stage gains too little to unseat the one before it, so it goes first.
        for offer in found[:-2] + found[-2:][::-1]:
            yield _with_uncertainties(offer, regression)
        if plan is TIGHT or not found or not _went_astray(found[-1], regression):
            return


def _went_astray(last: Candidate, regression: Candidate) -> bool:
    """Whether a descent ended unstable or overfitted, so that a tighter one may do better."""
    judge = Judge(regression)
    before, after = judge.error, Judge(last).error
    alike = (1 - ALIKE) ** 2 * before <= after <= before / (1 - ALIKE) ** 2
    return not (alike or judge.accepts(last))


def descend(minimiser: Minimiser, freedom: Freedom, plan: Sequence[Stage]) -> Iterator[Candidate]:
    """The model after each stage that changes it. Work that a stage leaves passes to the next."""
    candidate, x, before = minimiser.anchor, minimiser.legs.guess, minimiser.spent
    for done, stage in enumerate(plan, 1):
        if minimiser.spent > before + work.WORK:
            return
        own = replace(freedom, slack=stage.slack, doubt=stage.doubt)
        limit = before + work.WORK * done / len(plan)
        if path := minimiser.minimise(candidate, x, own, stage.stiffness, limit):
            if path.candidate is not candidate:
                yield path.candidate
            candidate, x = path.candidate, path.x


def with_estimated_starts(minimiser: Minimiser) -> Freedom:
    """Each start moves towards its neighbours in time, as far as noise explains their misfit.

    The estimate looks only a few legs ahead. Over longer times it would go astray, to make up for
    the model's own errors.
    """
    legs, anchor = minimiser.legs, minimiser.anchor
    freedom = _exact_starts(minimiser)
    path = minimiser.settle(anchor, legs.guess, freedom)
    if path is None or not path.cost:
        return freedom
    training = anchor.training
    noise = np.repeat(noise_variances(training.data), training.data.basis.ranks) / training.scale**2
    explained = len(legs.runs) * np.sum(noise / freedom.variances[: legs.rank]) / path.cost
    path = minimiser.settle(anchor, path.x, replace(freedom, doubt=min(1.0, explained))) or path
    return replace(freedom, starts=np.where(legs.follows[:, None], freedom.starts, path.x[0, :, 0]))


def _exact_starts(minimiser: Minimiser) -> Freedom:
    """With the judge's norm for the states. Outputs count like the block that counts least."""
    training, starts = minimiser.anchor.training, minimiser.legs.snapshots[0]
    variances = np.repeat(training.variances, training.data.basis.ranks) / training.scale**2
    outputs = np.ones(starts.shape[1] - variances.size)
    return Freedom(1.0, np.append(variances / variances.max(), outputs), starts)


def _better_order(second: Minimiser) -> Minimiser:
    """The best operator makes up for only a part of the error of steps of order 2."""
    anchor = second.anchor
    fourth = Minimiser.of(replace(anchor, scheme=replace(anchor.scheme, order=4)))
    if fourth is None or not np.array_equal(fourth.legs.h, second.legs.h):
        return second  # there is no room for the same runs
    return fourth if WORTHWHILE**2 * _probe(fourth) < _probe(second) else second


def _probe(minimiser: Minimiser) -> float:
    freedom = replace(_exact_starts(minimiser), slack=PROBE.slack)
    limit = work.WORK / len(HELD)
    path = minimiser.minimise(
        minimiser.anchor, minimiser.legs.guess, freedom, PROBE.stiffness, limit
    )
    return path.cost if path else np.inf


def _with_uncertainties(offer: Candidate, regression: Candidate) -> Candidate:
    """An interval that held the true coefficient must still hold it after its middle has moved."""
    old, new = regression.training, offer.training
    if not old.uncertainties:
        return offer
    moves = {s: abs(new.coefficients[s] - old.coefficients[s]) for s in old.uncertainties}
    widened = Values({s: old.uncertainties[s] + move for s, move in moves.items()})
    return replace(offer, training=replace(new, uncertainties=widened))
