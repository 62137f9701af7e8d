"""The average vector field (AVF) method, which is the midpoint rule where H is quadratic.

A step of length h from a to a + δ solves δ = h D ∫₀¹ ∇H(a + s δ) ds. Split ∇H into its affine
part g(y), with matrix A, and the gradient of the potential, with mean N(δ). For any matrix C,

    δ = K (g(a) + N(δ) − C δ / 2),    K = (I − h D (A + C) / 2)⁻¹ h D.

With C = 0 this is the plain iteration, which treats the stiff quadratic part implicitly. With C
the Hessian of the potential it is Newton's method. Cheap means are tried first: the plain
iteration, a frozen Hessian, Newton's method, shorter steps, and last `IntegrationError`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from gpo_helpers.base.checks import EPS, Array
from gpo_helpers.base.linalg import Matrix
from gpo_helpers.energy.blackbox import BlackBox
from gpo_helpers.energy.energy import Energy, affine_gradient

TOLERANCE = 8 * EPS  # of a step, relative to the state: the energy then drifts by round-off alone
STAGNATION = 1e-12  # an iteration that stalls below this has met the round-off of its own terms
ITERATIONS = 60  # enough for the slowest rate that `judge` lets pass
ORDER = 10  # of the extrapolation; higher differences only amplify round-off
HALVINGS = 8
SLACK = 1e-3  # by which a step may exceed its limit, so that rounded times do not double the steps
RUNNING, CONVERGED, FAILED = range(3)


class IntegrationError(RuntimeError):
    """A time step could not be solved.

    `time` is the time reached. `t` holds the output times up to there, and `states` their states.
    """

    def __init__(self, time: float, t: Array, states: Array) -> None:
        super().__init__(time, t, states)
        self.time, self.t, self.states = time, t, states

    def __str__(self) -> str:
        return (
            f"The solution could not be continued past t = {self.time:g}: it blows up or leaves "
            "the domain of the energy. Check the energy and the structure; for a fitted model, try "
            "another rank or a larger ridge. The error's .t and .states hold the solution so far."
        )


def schedule(t: Array, dt: float | None) -> Iterator[tuple[int, int, int, float]]:
    """Runs of equal intervals: first and last index in t, steps per interval, and the step."""
    intervals = np.diff(t)
    changes = np.flatnonzero(np.abs(np.diff(intervals)) > 8 * EPS * np.abs(t).max()) + 1
    for first, last in zip([0, *changes], [*changes, len(intervals)], strict=True):
        if last > first:
            interval = (t[last] - t[first]) / (last - first)
            substeps = 1 if dt is None else int(np.ceil(interval / dt * (1 - SLACK)))
            yield int(first), int(last), substeps, interval / substeps


def judge(
    iteration: int, change: float, last: float, older: float, rate: float
) -> tuple[int, float]:
    """The state of an iteration from its three latest relative changes, and its contraction rate.

    The first iterate is judged by the rate of earlier steps, which is trusted less each time.
    Rates are taken over two iterations, because they alternate in a canonical system.
    """
    if not change < np.inf:
        return FAILED, 1.0
    if iteration == 0:
        rate = min(1.0, 1.5 * rate)
    else:
        rate = min(1.0, max(change / last, last / older if iteration > 1 else 0.0, 1e-6))
    if change * min(1.0, 2 * rate) <= TOLERANCE:
        return CONVERGED, rate
    if iteration > 1 and change > older / 3:
        return (CONVERGED if change <= STAGNATION else FAILED), 1.0
    return RUNNING, rate


def response(D: Matrix, S: Matrix, h: float) -> Matrix:
    """K = (I − h D S / 2)⁻¹ h D, for dense or for sparse matrices."""
    if sparse.issparse(D):
        try:
            lu = splu(sparse.csc_array(sparse.eye_array(D.shape[0]) - h / 2 * (D @ S)))
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
        return Product(lambda g: lu.solve(h * (D @ g)))
    return np.linalg.solve(np.eye(len(D)) - h / 2 * (D @ S), h * D)


@dataclass(frozen=True)
class Product:
    """A function that acts through `@`, without the checks that slow a LinearOperator."""

    apply: Callable[[Array], Array]

    def __matmul__(self, vector: Array) -> Array:
        return self.apply(vector)


@dataclass
class Iteration:
    """The iteration for one step length, with what it remembers from step to step."""

    K: Matrix
    C: Matrix | None
    differences: Array  # (ORDER + 1, n): backward differences of N − C δ / 2 over the last steps
    depth: int = 0  # how many of them are valid
    order: int = 0  # how many of them predicted the last step best
    rate: float = 1.0


@dataclass(frozen=True)
class Stepper:
    """AVF steps of y' = D ∇H(y), in NumPy, with dense or with sparse matrices."""

    D: Matrix
    energy: Energy
    floor: float = 0.0  # a state counts as at least this large, if it is an offset from a center
    plain_response: Callable[[float], Matrix] | None = None  # a quicker K for C = 0
    halvings: int = HALVINGS

    @property
    def stride(self) -> int:
        """Steps between chances to interrupt, or to show progress."""
        return 50

    def run(self, state: Array, t: Array, dt: float | None, out: Array) -> Iterator[int]:
        """Fill the rows of `out` (k, n) with the states at t, and yield the count done at times."""
        out[0] = a = state.copy()
        # A black box hides its stiff part, so the plain iteration would be slow at best.
        plain = not isinstance(self.energy.potential, BlackBox)
        for first, last, substeps, h in schedule(t, dt):
            iteration = self.linearize(h, None) if plain else None
            step, steps = 0, (last - first) * substeps
            fresh = -1  # the step at which the Hessian was last taken
            while step < steps:
                stop = min(step + self.stride, steps)
                if iteration is not None:
                    step = self.march(iteration, a, step, stop, substeps, out[first:])
                if step < stop and fresh < step:
                    iteration, fresh = self.linearize(h, a), step
                elif step < stop:
                    if (b := self.rescue(a, h, self.halvings)) is None:
                        done = first + step // substeps + 1
                        raise IntegrationError(t[first] + step * h, t[:done], out[:done].T)
                    a[:], step, iteration = b, step + 1, None
                    if step % substeps == 0:
                        out[first + step // substeps] = a
                yield first + step // substeps + 1

    def linearize(self, h: float, y: Array | None) -> Iteration | None:
        """The iteration with the Hessian at y, or the plain one. None if there is no sound one."""
        A, V = self.energy.quadratic, self.energy.potential
        assert A is not None
        with np.errstate(all="ignore"):
            C = None if y is None or V is None else V.hessian(y)
            try:
                if C is None:
                    K = self.plain_response(h) if self.plain_response else response(self.D, A, h)
                # Past a sign change of this determinant lie roots that no short step leads to.
                elif isinstance(C, np.ndarray) and not (
                    np.linalg.slogdet(np.eye(len(C)) - h / 2 * self.D @ (A + C))[0] > 0
                ):
                    return None
                else:
                    K = response(self.D, A + C, h)
            except np.linalg.LinAlgError:
                return None
        return Iteration(K, C, np.zeros((ORDER + 1, A.shape[0])))

    @np.errstate(all="ignore")
    def march(self, it: Iteration, a: Array, step: int, stop: int, every: int, out: Array) -> int:
        """Advance `a` in place up to step `stop`, or to the first that fails. Return that step."""
        while step < stop:
            affine, last, older = affine_gradient(self.energy, a), 0.0, 0.0
            delta = it.K @ (affine + it.differences[: it.order].sum(axis=0))
            size = self._size(a, delta)
            for iteration in range(ITERATIONS):
                force = self._force(it.C, a, delta)
                previous, delta = delta, it.K @ (affine + force)
                change = _norm(delta - previous) / size
                state, it.rate = judge(iteration, change, last, older, it.rate)
                last, older = change, last
                if state != RUNNING:
                    break
            if state != CONVERGED:
                break
            _remember(it, force)
            a += delta
            step += 1
            if step % every == 0:
                out[step // every] = a
        return step

    @np.errstate(all="ignore")
    def rescue(self, a: Array, h: float, halvings: int) -> Array | None:
        """The state after a step by Newton's method, in halves if need be. None if all fails."""
        affine, delta, last = affine_gradient(self.energy, a), np.zeros_like(a), np.inf
        for _ in range(ITERATIONS):
            # ∂N/∂δ = ∫ s ∇²V(a + s δ) ds, and the centroid of that weight is s = 2/3.
            if (it := self.linearize(h, a + 2 / 3 * delta)) is None:
                break
            previous, delta = delta, it.K @ (affine + self._force(it.C, a, delta))
            change, size = _norm(delta - previous), self._size(a, delta)
            stalled = not change < last
            if change <= size * (100 * STAGNATION if stalled else TOLERANCE) < np.inf:
                return a + delta
            if stalled:
                break
            last = change
        if halvings == 0 or (middle := self.rescue(a, h / 2, halvings - 1)) is None:
            return None
        return self.rescue(middle, h / 2, halvings - 1)

    def _force(self, C: Matrix | None, a: Array, delta: Array) -> Array:
        V = self.energy.potential
        mean = np.zeros_like(a) if V is None else V.mean(a, a + delta)
        return mean if C is None else mean - C @ delta / 2

    def _size(self, a: Array, delta: Array) -> Any:
        return max(_norm(a), self.floor) or _norm(delta) or 1.0


def _norm(x: Array) -> Any:
    return np.sqrt(x @ x)


def _remember(it: Iteration, force: Array) -> None:
    """Update the backward differences. The j-th is the error that order j made at this step."""
    it.depth = min(it.depth + 1, ORDER + 1)
    errors = []
    for row in it.differences[: it.depth]:
        errors.append(force @ force)
        row[:], force = force, force - row
    it.order = int(np.argmin(errors))
    if it.order == it.depth - 1:
        it.order = min(it.depth, ORDER)
