"""An energy known only through functions, with the same methods as a `Potential`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpo_helpers.base.checks import EPS, Array
from gpo_helpers.energy.potential import LOBATTO, chain_rule_defect, corrected, gauss, like

MISMATCH = 1e-3  # relative, between a gradient and differences, beyond which they disagree
STEPS = (1e-2, 1e-4, 1e-6)  # of those differences: one of them suits the function's precision


@dataclass(frozen=True, eq=False)
class BlackBox:
    """V given by functions of one state vector. Its value may be unknown."""

    value_of: Callable[[Array], float] | None
    gradient_of: Callable[[Array], Array]
    modes: Array | None = None  # with a center, the affine map to the functions' own states
    center: Array | None = None
    factor: float = 1.0

    def value(self, y: Array) -> Array:
        if self.value_of is None:
            raise ValueError(
                "This energy has no value function, so H is unknown. Give one to `from_functions`."
            )
        return self.factor * self._call("value", self.value_of, y)[0]

    def gradient(self, y: Array) -> Array:
        gradient = self.factor * self._call("gradient", self.gradient_of, y)
        return gradient if self.modes is None else self.modes.T @ gradient

    def hessian(self, y: Array) -> Array:
        """By central differences of the gradient."""
        h = EPS ** (1 / 3) * (np.abs(self._lifted(y)).max() or 1.0)
        shifts = h * np.eye(y.size)
        H = (self.gradient(y[:, None] + shifts) - self.gradient(y[:, None] - shifts)) / (2 * h)
        return (H + H.T) / 2

    def mean(self, a: Array, b: Array) -> Array:
        # Without values there is no correction, so more nodes keep the energy instead.
        nodes, weights = gauss(8) if self.value_of is None else LOBATTO
        points = a[..., None] + (b - a)[..., None] * nodes
        slopes = self.gradient(points.reshape(len(a), -1)).reshape(points.shape)
        mean = slopes @ weights
        if self.value_of is None:
            return mean
        before, after = self.value(a), self.value(b)
        bend = np.sum(abs((mean - (slopes[..., 0] + slopes[..., -1]) / 2) * (b - a)), axis=0)
        slope = np.sum(mean * (b - a), axis=0)
        defect = chain_rule_defect(after - before, slope, abs(after) + abs(before), bend)
        return corrected(mean, b - a, defect)

    def restrict(self, modes: Array, center: Array | None) -> "BlackBox":
        center = self.center if center is None else self._lifted(center)
        return replace(
            self, modes=modes if self.modes is None else self.modes @ modes, center=center
        )

    def times(self, factor: float) -> "BlackBox":
        return replace(self, factor=factor * self.factor)

    def __str__(self) -> str:
        return "functions" if self.factor == 1 else f"{self.factor:.6g} functions"

    @np.errstate(all="ignore")
    def check(self, states: Array) -> None:
        """Refuse a gradient that is not the slope of the value or, without one, has a curl."""
        rng, sizes = np.random.default_rng(0), np.abs(states).max(axis=1)
        for y in states.T:
            a, b = sizes * rng.standard_normal((2, len(y)))
            agrees = []
            for h in STEPS:
                if self.value_of is None:
                    da, db = (self.gradient(y + h * e) - self.gradient(y - h * e) for e in (a, b))
                    terms, slope, noise = da * b, db @ a, 0.0
                else:
                    terms, noise = self.gradient(y) * a, 1e-9 * float(abs(self.value(y)))
                    slope = (self.value(y + h * a) - self.value(y - h * a)) / (2 * h)
                if np.isfinite(gap := abs(terms.sum() - slope)):
                    agrees.append(gap <= MISMATCH * (np.abs(terms).sum() + abs(slope)) + noise)
            if agrees and not any(agrees):
                raise ValueError(
                    "The energy's gradient function is the gradient of no energy: its Jacobian is "
                    "not symmetric. Give ∇H, and not the right-hand side D ∇H."
                    if self.value_of is None
                    else "The energy's gradient does not belong to its value: it gives a slope of "
                    f"{terms.sum():.4g} where differences give {slope:.4g}. Look for a sign or a "
                    "factor, such as the cell size, that only one of the two functions has."
                )

    def _lifted(self, y: Array) -> Array:
        y = y if self.modes is None else self.modes @ y
        return y if self.center is None else y + like(self.center, y)

    def _call(self, name: str, function: Callable[[Array], Any], y: Array) -> Array:
        """One call for each state, on a copy, since the function may write to its argument."""
        states = np.array(self._lifted(y).T, ndmin=2, order="C")
        results = np.empty((len(states), 1 if name == "value" else states.shape[1]))
        for state, result in zip(states, results, strict=True):
            try:
                found = np.asarray(function(state))
            except (ValueError, IndexError) as error:
                raise ValueError(
                    f"The energy's {name} function failed on a state of size {state.size}: "
                    f"{error}. It must take one state, of the size of a snapshot."
                ) from error
            if found.size != result.size or found.dtype.kind not in "iuf":
                raise ValueError(
                    f"The energy's {name} function returned {found.dtype} of shape {found.shape} "
                    f"for a state of size {state.size}. It must return {result.size} float(s)."
                )
            result[:] = found.ravel()
        return results[0] if y.ndim == 1 else results.T
