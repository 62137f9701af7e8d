"""Multiple shooting: how far the snapshots are from a path that nearly obeys x' = D ∇H(x).

The runs are cut into legs, each of which ends at a snapshot. A path takes exact AVF steps within
a leg, and may jump between two legs. For a `slack` q, its cost is

    Σ ‖path − snapshot‖² + Σ ‖jump‖² / q.

With q = 1 the least cost is much like the regression's, and as q → 0 it becomes the error of a
replay. No path strays far from the snapshots, so an unstable D has a finite and smooth cost too.
Newton's method finds the best path, and its linear problem is a Kalman smoother.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
from scipy.linalg import svd
from scipy.linalg.lapack import dpotrf, dtrtri

from gpo_helpers.base.checks import Array
from gpo_helpers.energy.blackbox import BlackBox
from gpo_helpers.energy.energy import Energy
from gpo_helpers.energy.potential import Potential
from gpo_helpers.inference.training import Training
from gpo_helpers.integration.stepping import schedule

LEGS = 400  # at most; longer runs have several intervals in each leg
ENTRIES = 2**23  # of an array with one r × r matrix for each step: 64 MB, of which ten may live
STEPS = 2**15  # at most, whatever the rank
LINEARISATION = 1.2e10  # multiplications in one, at most: about a second
GAP = 4  # times the usual steps between two snapshots: too many to guess a path across
SHORTEST = 32  # steps of a run that are worth keeping, where not all fit
CALL = 2e5  # multiplications that take as long as a few calls to NumPy


@dataclass(frozen=True, eq=False)
class Legs:
    """n legs of m steps each, in the coordinates x / scale. Short legs end in steps of length 0."""

    h: Array  # (m, n)
    guess: Array  # (m + 1, n, r): the snapshots, joined by straight lines
    follows: Array  # (n,): 1 if a leg continues the one before, and 0 if it starts a run
    energies: tuple[tuple[Energy, slice], ...]  # each with its legs

    @classmethod
    def of(cls, training: Training) -> "Legs | None":
        """The runs, or as much of their beginnings as time and memory allow, if any."""
        runs, r = training.data.runs, len(training.scale)
        cost = max(_step_work(flow.scaled, r) for flow in training.flows)
        room = min(STEPS, ENTRIES // r**2, int(LINEARISATION / cost))
        count = min(len(runs), 1 + room // SHORTEST, LEGS)
        chosen = np.linspace(0, len(runs) - 1, count, dtype=int)
        grids = [_steps(runs[i].t, training.dt, room // count + 2) for i in chosen]
        intervals = np.concatenate([np.diff(seen) for _, seen in grids])  # counted in steps
        if not intervals.size:
            return None
        usual = intervals[intervals <= GAP * np.median(intervals)]
        m = max(usual.max(), -(-usual.sum() // LEGS))
        times, states, follows, owners = [], [], [], []
        for i, (t, seen) in zip(chosen, grids, strict=True):
            x = np.array([np.interp(t, runs[i].t, row) for row in runs[i].x]).T / training.scale
            first, joined = 0, False
            while first < seen[-1]:
                last = seen[np.searchsorted(seen, first + m, "right") - 1]
                if last == first:  # a gap, after which the run starts afresh
                    first, joined = seen[np.searchsorted(seen, first, "right")], False
                    continue
                leg = np.minimum(np.arange(first, first + m + 1), last)
                times.append(t[leg])
                states.append(x[leg])
                follows.append(float(joined))
                owners.append(training.flows[i].scaled)
                first, joined = last, True
        groups = [list(group) for _, group in groupby(range(len(owners)), owners.__getitem__)]
        energies = tuple((owners[group[0]], slice(group[0], group[-1] + 1)) for group in groups)
        return cls(np.diff(times).T, np.stack(states, axis=1), np.array(follows), energies)

    def gradients(self, x: Array) -> Array:
        """The mean of ∇H over each step of a path, (m, n, r)."""
        f = np.empty_like(x[1:])
        for H, own in self.energies:
            a, b = (ends[:, own].reshape(-1, x.shape[2]).T for ends in (x[:-1], x[1:]))
            f[:, own] = H.mean_gradient(a, b).T.reshape(f[:, own].shape)
        return f

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The singular values and right vectors of the mean gradients along the snapshots."""
        r = self.guess.shape[2]
        F = (self.h[..., None] * self.gradients(self.guess)).reshape(-1, r)
        return svd(np.pad(F, ((0, r), (0, 0))), full_matrices=False, lapack_driver="gesvd")[1:]

    def hessians(self, x: Array) -> Array:
        """∇²H at each state of a path, (m + 1, n, r, r)."""
        r = x.shape[2]
        S = np.empty((*x.shape, r))
        for H, own in self.energies:
            if _is_cubic(H):  # the Hessian is affine in the state
                size = np.abs(x[:, own]).max() or 1.0
                base = H.hessian(np.zeros(r))
                slopes = np.array([H.hessian(size * e) - base for e in np.eye(r)]) / size
                S[:, own] = base + np.tensordot(x[:, own], slopes, 1)
            else:
                S[:, own] = [[H.hessian(state) for state in row] for row in x[:, own]]
        return S

    @property
    def work(self) -> float:
        """Roughly, the multiplications in one linearisation and its sweeps."""
        (m, n), r = self.h.shape, self.guess.shape[2]
        legs = ((own.stop - own.start) * _step_work(H, r) for H, own in self.energies)
        return (m + 1) * sum(legs) + 5 * CALL * n


def _step_work(H: Energy, r: int) -> float:
    V, algebra = H.potential, 25.0 * r**3
    if isinstance(V, BlackBox):
        return algebra + (2 * r + 16) * (CALL + 20 * np.size(V.modes))  # type: ignore[arg-type]
    size = 0 if V is None else np.size(V.lift)  # type: ignore[arg-type]
    return algebra + 30 * size + (0 if _is_cubic(H) else 5 * CALL + 2 * r * size)


def _steps(t: Array, dt: float, most: int) -> tuple[Array, Array]:
    """The first `most` times that a replay visits, and the places of the snapshots among them."""
    t = t[:most]
    counts = [np.full(last - first, substeps) for first, last, substeps, _ in schedule(t, dt)]
    seen = np.append(0, np.cumsum(np.concatenate(counts)))
    return np.interp(np.arange(min(most, seen[-1] + 1)), seen, t), seen[seen < most]


def _is_cubic(H: Energy) -> bool:
    V = H.potential
    return V is None or (isinstance(V, Potential) and V.density.degree in range(4))


def _apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Smoother:
    """The steps, linearised about a path, and the Kalman filter for their jumps."""

    legs: Legs
    D: Array
    inverses: Array  # (m, n, r, r): from a step's defect to the change of its end
    steps: Array  # (m, n, r, r): from the change of a step's start to that of its end
    spans: Array  # (n, r, r): likewise for a whole leg; zero if it starts a run
    whiteners: Array  # (n, r, r): W, where WᵀW inverts the covariance of a leg's innovation

    @classmethod
    def about(cls, legs: Legs, D: Array, x: Array, slack: float) -> "Smoother":
        one, S = np.eye(len(D)), D @ legs.hessians(x)
        # The mean gradient has the derivatives ∫ s ∇²H ds and ∫ (1 − s) ∇²H ds.
        h = legs.h[..., None, None] / 6
        inverses: Any = np.linalg.inv(one - h * (S[:-1] + 2 * S[1:]))
        steps = inverses @ (one + h * (2 * S[:-1] + S[1:]))
        spans = legs.follows[:, None, None] * one
        for step in steps:
            spans = step @ spans
        whiteners, covariance = np.empty_like(spans), 0 * one
        for span, W in zip(spans, whiteners, strict=True):
            root, failed = dpotrf((1 + slack) * one + span @ covariance @ span.T, lower=True)
            if failed:
                raise np.linalg.LinAlgError("The linearised steps overflow.")
            W[:] = dtrtri(root, lower=True)[0]
            covariance = one - W.T @ W
        return cls(legs, D, inverses, steps, spans, whiteners)

    def sweep(self, x: Array) -> "Path":
        """One step of Newton's method towards the best path."""
        legs, f = self.legs, self.legs.gradients(x)
        defects = _apply(self.inverses, np.diff(x, axis=0) - legs.h[..., None] * f @ self.D.T)

        def shoot(starts: Array) -> Array:
            changes = [starts - x[0]]
            for step, defect in zip(self.steps, defects, strict=True):
                changes.append(_apply(step, changes[-1]) - defect)
            return x + changes

        misses = shoot(legs.guess[0])[-1] - legs.guess[-1]
        residuals = np.array(list(self.filter(iter(misses))))
        multipliers, errors, pull = np.empty_like(misses), np.empty_like(misses), 0 * misses[0]
        for i, W in reversed(list(enumerate(self.whiteners))):
            multipliers[i] = W.T @ (residuals[i] + W @ pull)
            errors[i], pull = multipliers[i] - pull, self.spans[i].T @ multipliers[i]
        starts = legs.guess[0] + legs.follows[:, None] * np.roll(errors, 1, axis=0)
        return Path(self, shoot(starts), legs.h[..., None] * f, residuals, multipliers)

    def filter(self, misses: Iterator[Array]) -> Iterator[Array]:
        """From each leg's miss of its snapshot, residuals whose squares sum to the least cost."""
        error = None
        for span, W, miss in zip(self.spans, self.whiteners, misses, strict=True):
            yield (residual := W @ (miss if error is None else miss + span @ error))
            error = W.T @ residual


@dataclass(frozen=True, eq=False)
class Path:
    """The best path for one operator and slack."""

    smoother: Smoother
    x: Array  # (m + 1, n, r)
    impulses: Array  # (m, n, r): each step's length times its mean gradient
    residuals: Array  # (n, r)
    multipliers: Array  # (n, r): half the derivative of the cost in each leg's miss

    @property
    def D(self) -> Array:
        return self.smoother.D

    @property
    def cost(self) -> float:
        return float(np.sum(self.residuals**2))

    def responses(self) -> Array:
        """(m, n, r, r): δD moves the end of leg i by Σⱼ responses[j, i] δD impulses[j, i]."""
        inverses, steps = self.smoother.inverses, self.smoother.steps
        responses, rest = np.empty_like(inverses), np.eye(self.x.shape[2])
        for j in reversed(range(len(steps))):
            responses[j], rest = rest @ inverses[j], rest @ steps[j]
        return responses
