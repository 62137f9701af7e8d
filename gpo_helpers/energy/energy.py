"""The energy H of a system y' = D ∇H(y)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse
import sympy
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sympy.core.function import AppliedUndef

from gpo_helpers.base.checks import Array, real_array
from gpo_helpers.base.linalg import Matrix, matrix, stack, symmetric
from gpo_helpers.energy.blackbox import BlackBox
from gpo_helpers.energy.potential import Density, Potential, like
from gpo_helpers.streaming.passes import shape_of, trajectories

CHUNK = 2**15  # entries of a temporary array that keep a few of them in the processor's cache


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Energy:
    """H(y) = ½ yᵀ A y + Σᵢ wᵢ f(fields at point i).

    Parameters
    ----------
    A : (n, n) array, sparse matrix or LinearOperator
        Symmetric. It may be None where `fields` holds matrices.
    potential : SymPy expression, optional
        The function f.
    fields : sequence of symbols, or dict from symbols to (points, n) matrices, optional
        A sequence splits y into equal parts. A dict makes each field `B @ y`. By default the
        potential's one symbol stands for all of y.
    weights : float or (points,) array, optional
        The wᵢ, by default 1.
    """

    quadratic: Matrix | None
    potential: Potential | BlackBox | None
    linear: Array | None = None  # restriction to a centred basis adds linear · y + constant
    constant: float = 0.0

    def __init__(
        self, A: Matrix, potential: Any = None, fields: Any = None, weights: Any = None
    ) -> None:
        if A is None and isinstance(fields, Mapping) and fields:
            A = sparse.csr_array((matrix("fields", next(iter(fields.values()))).shape[1],) * 2)
        A = symmetric(matrix("A", A))
        if potential is None and not (fields is None and weights is None):
            raise ValueError("fields and weights describe a potential. Give potential= as well.")
        term = None if potential is None else _potential(potential, fields, weights, A.shape[0])
        vars(self).update(quadratic=A, potential=term)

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
        return None if self.quadratic is None else int(self.quadratic.shape[0])

    @property
    def has_value(self) -> bool:
        """Whether H itself is known, and not just its gradient."""
        return not (isinstance(self.potential, BlackBox) and self.potential.value_of is None)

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
        A, C = self.quadratic, self.potential.hessian(self._states(state))
        if isinstance(A, LinearOperator) or isinstance(C, LinearOperator):
            return aslinearoperator(A) + aslinearoperator(C)
        return C if A is None else A + C

    def restrict(self, modes: Array, center: Array | None = None) -> "Energy":
        """The reduced energy x ↦ H(center + modes @ x), for modes (n, r)."""
        modes = self._states(modes)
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
        if isinstance(self.potential, BlackBox):
            return "Energy(from functions)"
        rest = "" if self.potential is None else f" + Σ w ({self.potential.density.expression})"
        return f"Energy(½ yᵀAy{rest}, n = {self.size})"

    def _states(self, states: Any) -> Array:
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
            for part in V.slabs() if isinstance(V, Potential) else [V]:
                width = 8 + (CHUNK // part.weights.size if isinstance(part, Potential) else 0)
                for j in range(0, ys[0].shape[1], width):
                    columns = slice(j, j + width)
                    result[..., columns] += getattr(part, method)(*(y[:, columns] for y in ys))
        if not np.isfinite(result).all():
            raise ValueError(
                "The energy or its gradient is not finite at these states, which lie outside its "
                "domain or overflow. Check the energy, or raise the rank if they are projections."
            )
        return result[()]


def affine_gradient(energy: Energy, y: Array) -> Array:
    """The gradient of all but the potential, unchecked."""
    Ay = np.zeros_like(y) if energy.quadratic is None else energy.quadratic @ y
    return Ay if energy.linear is None else Ay + like(energy.linear, y)


def assemble(
    quadratic: Matrix | None,
    potential: Potential | BlackBox | None,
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
    if energy.size not in (None, size):
        raise ValueError(
            f"energy is for states of size {energy.size}, but the states have size {size}. "
            "Build A on the grid of the snapshots, with one block for each field."
        )
    return energy


def check_gradient(energy: Energy, states: Array) -> None:
    """Test a black box near some states (n, k). Any other gradient is right by construction."""
    if isinstance(energy.potential, BlackBox):
        energy.potential.check(states)


def _potential(expression: Any, fields: Any, weights: Any, n: int) -> Potential:
    density = _density(expression, fields)
    m, lift = len(density.symbols), None
    if isinstance(fields, Mapping):
        maps = [matrix(f"fields[{u}]", B) for u, B in fields.items()]
        if {B.shape for B in maps} != {(maps[0].shape[0], n)}:
            raise ValueError(
                f"The matrices in fields have shapes {[B.shape for B in maps]}. Each must be "
                f"(points, {n}), with the same points."
            )
        lift = stack(maps)
    elif n % m:
        raise ValueError(
            f"fields names {m} equal parts, but A has size {n}. For other layouts give a dict, "
            "fields={u: B}, where u = B @ y."
        )
    points = (n if lift is None else lift.shape[0]) // m
    w = real_array("weights", 1.0 if weights is None else weights).ravel()
    if w.size not in (1, points):
        raise ValueError(
            f"weights has {w.size} entries. Give one, or one for each of {points} points."
        )
    return Potential(density, w * np.ones(points), lift)


def _density(expression: Any, fields: Any) -> Density:
    if not isinstance(expression, sympy.Expr) or isinstance(expression, sympy.MatrixExpr):
        raise TypeError(
            f"potential is a {type(expression).__name__}, but must be a SymPy expression, such as "
            "u**4 / 4 with u = sympy.Symbol('u'). For functions, use Energy.from_functions."
        )
    found = sorted(expression.free_symbols, key=str)
    if fields is None and len(found) > 1:
        raise ValueError(
            f"potential has the symbols {found}. Substitute a number for each parameter with "
            ".subs(), and list the others in fields=."
        )
    if fields is None:
        fields = found or [sympy.Symbol("u")]
    symbols = tuple(fields) if isinstance(fields, Mapping | Sequence) else (fields,)
    if not symbols or not all(isinstance(u, sympy.Symbol) for u in symbols):
        raise TypeError(
            f"fields holds {symbols}, but must hold the SymPy symbols of the potential."
        )
    if len(set(symbols)) < len(symbols):
        raise ValueError(f"fields repeats a symbol in {symbols}. Give each part its own.")
    if stray := [*(u for u in found if u not in symbols), *expression.atoms(AppliedUndef)]:
        raise ValueError(
            f"potential has the stray symbols {stray}, which are not among the fields {symbols}. "
            "Substitute numbers for them with .subs(), or add them to fields=."
        )
    if expression.has(sympy.I, sympy.nan, sympy.zoo):
        raise ValueError(f"potential is {expression}, but must be real. Write it in real fields.")
    return Density(expression, symbols)
