"""The energy H of a system y' = D ∇H(y)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sparse
import sympy

from gpo_helpers.base.checks import Array, nearest, real_array
from gpo_helpers.base.linalg import Matrix, matrix, symmetric, total
from gpo_helpers.energy.blackbox import BlackBox
from gpo_helpers.energy.declaration import declared, placed, size_of
from gpo_helpers.energy.parameters import (
    ONE,
    Values,
    by_name,
    coefficient,
    renamed,
    symbols_of,
    value_of,
)
from gpo_helpers.energy.potential import Potential, like
from gpo_helpers.energy.sums import Part, Sum, merge, summed
from gpo_helpers.energy.terms import Term, coefficients, formula, potentials, terms
from gpo_helpers.streaming.passes import shape_of, trajectories

CHUNK = 2**15  # entries of a temporary array that keep a few of them in the processor's cache


class _NumericOnly:
    """An attribute that each energy without parameters holds, and so hides this one."""

    def __get__(self, energy: "Energy | None", owner: type) -> Any:
        if energy is None:
            return self
        names = ", ".join(f"{s.name!r}: ..." for s in energy.parameters)
        raise ValueError(
            f"This energy has parameters without values. Give them with energy.subs({{{names}}})."
        )


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Energy:
    """H(y) = ½ yᵀ A y + Σᵢ wᵢ f(fields at point i).

    Energies can be added, and multiplied by numbers or by SymPy expressions in parameters.

    Parameters
    ----------
    A : (n, n) array, sparse matrix or LinearOperator
        Symmetric. It may be None where `fields` holds matrices, or in a term of a sum.
    potential : SymPy expression, optional
        The function f.
    fields : sequence of symbols, or dict from symbols to (points, n) matrices, optional
        A sequence splits y into equal parts. A dict makes each field `B @ y`. By default the
        potential's one symbol stands for all of y.
    weights : float or (points,) array, optional
        The wᵢ, by default 1.
    parameters : sequence of symbols, optional
        The symbols of the potential that stand for numbers. Each must come out as a factor.
    """

    quadratic: Matrix | None = _NumericOnly()
    potential: Part | Sum | None = _NumericOnly()  # type: ignore[assignment]
    linear: Array | None = None  # restriction to a centred basis adds linear · y + constant
    constant: float = 0.0
    _terms: tuple[Term, ...] = ()  # in place of all the above, if there are parameters

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the operation to us

    def __init__(
        self,
        A: Matrix,
        potential: Any = None,
        fields: Any = None,
        weights: Any = None,
        *,
        parameters: Any = (),
    ) -> None:
        if potential is None and not (fields is None and weights is None and not parameters):
            raise ValueError(
                "fields, weights and parameters describe a potential. Give potential= as well. "
                "For a parameter in front of A, write c * Energy(A)."
            )
        pairs = [] if potential is None else declared(potential, fields, weights, parameters)
        if A is None and pairs:
            n = size_of(pairs[0][1])
        else:
            A = symmetric(matrix("A", A))
            n = A.shape[0]
        parts = [(theta, _sized(assemble(None, V), n)) for theta, V in pairs]
        known = [] if A is None else [(ONE, assemble(A, None))]
        vars(self).update(vars(from_terms(known + parts)))

    @classmethod
    def from_functions(
        cls, value: Callable[[Array], float] | None, gradient: Callable[[Array], Array]
    ) -> "Energy":
        """An energy from functions of one state (n,). `value` may be None."""
        if not callable(gradient) or not (value is None or callable(value)):
            raise TypeError("value and gradient must be functions of one state; value may be None.")
        return assemble(None, BlackBox(value, gradient))

    @property
    def size(self) -> int | None:
        """The length n of a state, or None for a black box, which does not tell."""
        A = terms(self)[0][1].quadratic
        return None if A is None else int(A.shape[0])

    @property
    def has_value(self) -> bool:
        """Whether H itself is known, and not just its gradient."""
        return not any(isinstance(V, BlackBox) and V.value_of is None for V in potentials(self))

    @cached_property
    def parameters(self) -> tuple[sympy.Symbol, ...]:
        """The symbols that still need values, in the order of their names."""
        return symbols_of(theta for theta, _ in self._terms)

    def subs(self, values: Values) -> "Energy":
        """This energy with numbers for some or all parameters, given by symbol or by name."""
        names = [s.name for s in self.parameters]
        for name in by_name(values):
            if name not in names:
                raise ValueError(
                    f"{name} is no parameter of this energy, which has "
                    f"{', '.join(names) or 'none'}.{nearest(name, names)}"
                )
        return substituted(self, values)

    def __add__(self, other: Any) -> "Energy":
        if not isinstance(other, Energy):
            other = assemble(None, None, constant=1.0) * coefficient("A term of an energy", other)
        return from_terms(terms(self) + terms(other))

    def __mul__(self, factor: Any) -> "Energy":
        factor = coefficient("The factor of an energy", factor)
        return from_terms([(factor * theta, H) for theta, H in terms(self)])

    def __truediv__(self, divisor: Any) -> "Energy":
        if (divisor := coefficient("The divisor of an energy", divisor)).is_zero:
            raise ValueError("An energy cannot be divided by zero.")
        return self * (1 / divisor)

    def __neg__(self) -> "Energy":
        return self * -1

    def __pos__(self) -> "Energy":
        return self

    def __sub__(self, other: Any) -> "Energy":
        return self + -other

    def __rsub__(self, other: Any) -> "Energy":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __call__(self, states: Any) -> Any:
        """H at one state (n,), or at each column of (n, k), which may be on disk."""
        if type(states) is not np.ndarray and len(shape := shape_of(states)) == 2 and shape[1]:
            if self.size not in (None, shape[0]):
                raise self._mismatch(shape)
            return np.concatenate(trajectories(states)[0].sweep(lambda Y, _: self(Y), "Energy"))
        value = self._evaluate(
            lambda y: np.sum(y * affine_gradient(self, y / 2), axis=0), "value", states
        )
        return self.constant + value

    def gradient(self, states: Any) -> Array:
        """∇H, with the shape of `states`."""
        return self._evaluate(lambda y: affine_gradient(self, y), "gradient", states)

    def mean_gradient(self, start: Any, end: Any) -> Array:
        """The mean of ∇H between two states. Its product with end − start is H(end) − H(start)."""
        return self._evaluate(lambda a, b: affine_gradient(self, (a + b) / 2), "mean", start, end)

    def hessian(self, state: Any) -> Matrix:
        """∇²H at one state: dense, sparse or a LinearOperator, as its parts are."""
        if self.potential is None:
            return self.quadratic
        with np.errstate(all="ignore"):
            A, C = self.quadratic, self.potential.hessian(y := self._states(state))
            _require_finite("The Hessian", C @ np.ones_like(y))
        return C if A is None else total([A, C])

    def restrict(self, modes: Array, center: Array | None = None) -> "Energy":
        """The reduced energy x ↦ H(center + modes @ x), for modes (n, r)."""
        modes = self._states(modes)
        if self._terms:
            return from_terms([(theta, H.restrict(modes, center)) for theta, H in self._terms])
        zero = np.zeros(modes.shape[1])
        A = np.diag(zero) if self.quadratic is None else modes.T @ (self.quadratic @ modes)
        y = np.zeros(len(modes)) if center is None else center
        return assemble(
            (A + A.T) / 2,
            None if self.potential is None else self.potential.restrict(modes, center),
            modes.T @ affine_gradient(self, y),
            self.constant + float(y @ affine_gradient(self, y / 2)),
        )

    def __repr__(self) -> str:
        if isinstance(vars(self).get("potential"), BlackBox) and self.size is None:
            return "Energy(from functions)"
        return f"Energy({formula(self)}, n = {self.size})"

    def _combination(self, pairs: list[tuple[float, "Energy"]]) -> "Energy":
        def added(name: str) -> Any:
            parts = ((c, getattr(H, name)) for c, H in pairs)
            return total([M if c == 1 else c * M for c, M in parts if M is not None])

        parts = [V.times(c) for c, H in pairs for V in potentials(H)]
        return assemble(added("quadratic"), summed(parts), added("linear"), added("constant"))

    def _states(self, states: Any) -> Array:
        _require_size(self)
        y = real_array("states", states)
        if y.ndim not in (1, 2) or self.size not in (None, len(y)):
            raise self._mismatch(y.shape)
        return y

    def _mismatch(self, shape: tuple[int, ...]) -> ValueError:
        hint = "Transpose them." if shape[1:] == (self.size,) else "Each state is a column."
        return ValueError(
            f"states have shape {shape}, but the energy is for states of size "
            f"{self.size or 'n'}. {hint}"
        )

    @np.errstate(all="ignore")
    def _evaluate(self, quadratic: Callable[..., Array], method: str, *states: Any) -> Any:
        """The quadratic part plus a method of the potential, on a few columns at a time."""
        ys, V = np.broadcast_arrays(*map(self._states, states)), self.potential
        result = np.array(quadratic(*ys), float)  # a LinearOperator may return its argument
        if V is not None and ys[0].ndim == 1:
            result += getattr(V, method)(*ys)
        elif V is not None:
            slabs = (W.slabs() if isinstance(W, Potential) else [W] for W in potentials(self))
            for part in chain.from_iterable(slabs):
                width = 8 + (CHUNK // part.weights.size if isinstance(part, Potential) else 0)
                for j in range(0, ys[0].shape[1], width):
                    columns = slice(j, j + width)
                    result[..., columns] += getattr(part, method)(*(y[:, columns] for y in ys))
        _require_finite("The energy or its gradient", result)
        return result[()]


def affine_gradient(energy: Energy, y: Array) -> Array:
    """The gradient of all but the potential, unchecked."""
    Ay = np.zeros_like(y) if energy.quadratic is None else energy.quadratic @ y
    return Ay if energy.linear is None else Ay + like(energy.linear, y)


def assemble(
    quadratic: Matrix | None,
    potential: Part | Sum | None,
    linear: Array | None = None,
    constant: float = 0.0,
) -> Energy:
    """An energy from parts that are already checked."""
    energy = object.__new__(Energy)
    vars(energy).update(quadratic=quadratic, potential=potential, linear=linear, constant=constant)
    return energy


def checked_energy(energy: Any, size: int) -> Energy:
    """`energy`, if it is an Energy for states of this size."""
    if not isinstance(energy, Energy):
        raise TypeError(
            f"energy is a {type(energy).__name__}, but must be an Energy. Make one with "
            "Energy(A, potential=...), Energy.from_functions(value, gradient) or problem.energy()."
        )
    _require_size(energy)
    if energy.size not in (None, size):
        raise ValueError(
            f"energy is for states of size {energy.size}, but the states have size {size}. "
            "Build A on the grid of the snapshots, with one block for each field."
        )
    return energy


def check_gradient(energy: Energy, states: Array) -> None:
    """Test a black box near some states (n, k). Any other gradient is right by construction."""
    for V in potentials(energy):
        if isinstance(V, BlackBox):
            V.check(states)


def substituted(energy: Energy, values: Values) -> Energy:
    """Like `Energy.subs`, but `values` may hold other parameters too.

    With a value for each parameter this needs no SymPy, and keeps the potentials one for one.
    """
    named = by_name(values)
    given = {s.name: value_of(s.name, named[s.name]) for s in energy.parameters if s.name in named}
    if not given:
        return energy
    if len(given) == len(energy.parameters):
        return combination(coefficients(energy, given), [H for _, H in terms(energy)])
    return from_terms(
        (coefficient(f"The coefficient {theta} at {given}", renamed(theta, given)), H)
        for theta, H in terms(energy)
    )


def combination(factors: Iterable[float], energies: Sequence[Energy]) -> Energy:
    """Σ factor · H, for energies of one size and without parameters."""
    return energies[0]._combination(list(zip(map(float, factors), energies, strict=True)))


def merged(energy: Energy) -> Energy:
    """An energy without parameters, with one potential for those that share their points."""
    if not isinstance(energy.potential, Sum):
        return energy
    V = summed(merge(potentials(energy)))
    return assemble(energy.quadratic, V, energy.linear, energy.constant)


def from_terms(pairs: Iterable[Term]) -> Energy:
    """Σ θ H, with one term for each distinct θ."""
    pairs = list(pairs)
    if len(sizes := {H.size for _, H in pairs} - {None}) > 1:
        raise ValueError(
            f"The energies are for states of the sizes {sizes}, and cannot be "
            "added. Build each for the whole state, with zero blocks for the fields that it lacks."
        )
    n = sizes.pop() if sizes else None
    symbols = {s.name: s for s in symbols_of(theta for theta, _ in pairs)}
    groups: dict[sympy.Expr, list[tuple[float, Energy]]] = {ONE: []}
    for theta, H in pairs:
        theta = renamed(theta, symbols)
        key, factor = (ONE, float(theta)) if theta.is_number else (theta, 1.0)
        groups.setdefault(key, []).append((factor, _sized(H, n)))
    found = [(theta, _added(group)) for theta, group in groups.items() if group]
    if all(theta == ONE for theta, _ in found):
        return found[0][1]
    energy = object.__new__(Energy)
    vars(energy).update(_terms=tuple(found))
    return energy


def _added(group: list[tuple[float, Energy]]) -> Energy:
    factors, energies = zip(*group, strict=True)
    return energies[0] if factors == (1,) else merged(combination(factors, energies))


def _sized(energy: Energy, n: int | None) -> Energy:
    """`energy` for states of size n, if it has no size of its own."""
    if n is None or energy.size is not None:
        return energy
    parts = [placed(V, n) if isinstance(V, Potential) else V for V in potentials(energy)]
    return assemble(sparse.csr_array((n, n)), summed(parts), energy.linear, energy.constant)


def _require_size(energy: Energy) -> None:
    if energy.size is None and any(isinstance(V, Potential) for V in potentials(energy)):
        raise ValueError(
            "A is None, and nothing else tells this energy's size. Add an energy that has a "
            "matrix, or give A=scipy.sparse.csr_array((n, n))."
        )


def _require_finite(name: str, values: Array) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} is not finite at these states, which lie outside its domain or overflow. "
            "Check the energy, or raise the rank if they are projections."
        )
