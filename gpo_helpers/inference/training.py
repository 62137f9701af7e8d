"""The training problem: pairs to regress on, and trajectories to judge an operator by."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from gpo_helpers.base.checks import Array
from gpo_helpers.energy.energy import Energy
from gpo_helpers.inference.operators import Regression
from gpo_helpers.integration.flow import Flow, side_by_side
from gpo_helpers.integration.scheme import Scheme
from gpo_helpers.integration.stepping import IntegrationError
from gpo_helpers.reduction.projection import Projection, Run, dropped_gradients, training_pairs

# The error of a trajectory is not smooth in the ridge, so the search tries each decade.
RIDGES = tuple(10.0**-p for p in range(14, 0, -1))
# A ridge also biases the model away from its data, so it must cut the squared error to this share.
BETTER = 0.8
ROUND_OFF = 1e-13  # relative error at which operators no longer differ
SPREAD = 1e4  # of a mode's stiffness about the median, at most: a free mode has none
LEGS = 8  # parts of a replay, after each of which a hopeless operator is dropped
GAP = 4.0  # an interval this much longer than its neighbours is a gap in the data, and no step

Candidate = tuple[Array, float]  # an operator and its ridge


@dataclass(frozen=True, eq=False)
class Training:
    """Projected runs, each with the flow of its energy. Errors weigh all blocks alike."""

    data: Projection
    flows: tuple[Flow, ...]
    dt: float

    @property
    def scale(self) -> Array:
        return self.data.basis.scale

    @cached_property
    def floor(self) -> float:
        """The squared projection error, or round-off if that is larger."""
        weights = np.array([self.scale[own.start] ** -2 for _, own in self.data.basis.parts])
        squares = (run.states.outside + ROUND_OFF**2 * run.norms for run in self.data.runs)
        return float(sum(np.sum(weights @ part) for part in squares))

    def error(self, D: Array, limit: float = np.inf) -> float:
        """The squared error of a replay of all runs: infinite if it fails or exceeds `limit`."""
        errors: list[float] = []  # shared, so that one bad run stops the others

        def replay(item: tuple[Run, Flow]) -> None:
            run, flow = item
            state, first = run.x[:, 0], 0
            for last in np.unique(np.linspace(0, run.t.size - 1, LEGS + 1).round().astype(int))[1:]:
                if not self.floor + sum(errors) < limit:
                    return
                try:
                    x = flow.run(D, state, run.t[first : last + 1], Scheme(self.dt), halvings=2)
                except IntegrationError:
                    return errors.append(np.inf)
                with np.errstate(over="ignore"):
                    difference = (x - run.x[:, first : last + 1])[:, 1:] / self.scale[:, None]
                    errors.append(float(np.sum(difference**2)))
                state, first = x[:, -1], last

        side_by_side(replay, list(zip(self.data.runs, self.flows, strict=True)), self.flows)
        total = self.floor + sum(sorted(errors))
        return total if total < limit else np.inf

    def regress(self, structure: str, ridge: float | None, solver: str | None) -> Candidate:
        """The operator from matched pairs that replays best, with its ridge, given or chosen."""
        solve, singular_values = self._regression(self.scale, structure, solver)
        if ridge is None:
            ridge, error = self._best_ridge(solve, singular_values)
        else:
            error = self.error(solve(ridge))
        if BETTER * error > self.floor:
            other = self._regression(self._energy_scale(), structure, solver)[0](ridge)
            if self.error(other, BETTER * error) < error:
                return other, ridge
        return solve(ridge), ridge

    def with_full_gradients(
        self, best: Candidate, structure: str, ridges: set[float], solver: str | None
    ) -> Candidate:
        """`best`, unless ∇H at the full snapshots, where it was taken, gives a better operator.

        In a stiff flow, the little that the basis drops of a state is much of its gradient.
        """
        runs = self.data.runs
        if structure == "conservative" or not all(run.gradients for run in runs):
            return best
        if BETTER * (least := self.error(best[0])) > self.floor:
            lost = np.hstack(list(map(dropped_gradients, runs, self._energies)))
            solve, _ = self._regression(self.scale, structure, solver, lost)
            for ridge in sorted(ridges):
                if (error := self.error(solve(ridge), BETTER * least)) < least:
                    best, least = (solve(ridge), ridge), error
        return best

    @property
    def _energies(self) -> list[Energy]:
        return [flow.energy for flow in self.flows]

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        return training_pairs(self.data.runs, self._energies, matched=True)

    def _regression(
        self, s: Array, structure: str, solver: str | None, lost: Array | float = 0.0
    ) -> tuple[Callable[[float], Array], Array]:
        """The operator for each ridge, fitted in the coordinates x / s; and F's singular values."""
        (F, Z), weights = self._pairs, self._weights()
        # There the gradient is s f, and the operator D / (s sᵀ).
        problem = Regression.of(s[:, None] * (F + lost) * weights, Z / s[:, None] * weights)
        solve = cache(lambda ridge: problem.solve(structure, ridge, solver) * np.outer(s, s))
        return solve, problem.singular_values

    def _best_ridge(self, solve: Callable[[float], Array], values: Array) -> tuple[float, float]:
        """Try each decade, then half a decade to either side. If all fail, take the largest."""
        # A ridge far below the smallest singular value changes nothing.
        ridges = [0.0, *(ridge for ridge in RIDGES if ridge * values[0] > values[-1] / 30)]
        best, least = ridges[-1], np.inf
        for sides in (False, True):
            for ridge in [best / 10**0.5, best * 10**0.5] if sides else ridges:
                if BETTER * least > self.floor and (ridge or not sides):
                    error = self.error(solve(ridge), BETTER * least)
                    best, least = (ridge, error) if error < least else (best, least)
        return best, least

    def _energy_scale(self) -> Array:
        """Scales that give each mode the same stiffness, as the energy norm does.

        In the plain norm, the large misfit of a stiff mode can spoil the slow ones that it meets.
        """
        with np.errstate(all="ignore"):
            hessian = self.flows[0].energy.hessian(self.data.runs[0].x[:, 0])
        stiffness = np.nan_to_num(np.abs(np.diag(hessian)), posinf=0) * self.scale**2
        middle = np.median(stiffness) or 1.0
        return self.scale / np.sqrt(np.clip(stiffness / middle, 1 / SPREAD, SPREAD))

    def _weights(self) -> Array:
        """Of the pairs: noise spoils the slope of a short interval, and curvature a long one."""
        runs = self.data.runs
        if runs[0].ddts is not None:
            return np.ones(1)
        steps = np.concatenate([np.diff(run.t) for run in runs])
        ratios = steps / np.median(steps)
        return np.minimum(ratios, ratios**-2)


def training_step(data: Projection) -> float:
    """The longest interval between snapshots, gaps in the data aside."""

    def longest(t: Array) -> float:
        steps = np.diff(t)
        around = np.pad(steps, 1, constant_values=np.median(steps))
        usual = np.maximum(np.minimum(around[:-2], around[2:]), np.median(steps))
        usual[[0, -1]] = np.maximum(usual[[0, -1]], around[[2, -3]])
        return float(steps[steps <= GAP * usual].max())

    return max(longest(run.t) for run in data.runs)
