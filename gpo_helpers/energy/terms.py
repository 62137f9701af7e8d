"""An energy read as a sum H = Σ θ Hᵢ: its terms, their coefficients, and its formula."""

from typing import TYPE_CHECKING

import sympy

from gpo_helpers.base.checks import Array
from gpo_helpers.base.linalg import is_zero
from gpo_helpers.energy.parameters import ONE, Values, evaluate
from gpo_helpers.energy.sums import Part, Sum

if TYPE_CHECKING:
    from gpo_helpers.energy.energy import Energy

SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")

Term = tuple[sympy.Expr, "Energy"]  # a coefficient, and an energy without parameters


def terms(energy: "Energy") -> tuple[Term, ...]:
    """The pairs (θ, H) of energy = Σ θ H. No two have the same θ, and a known term comes first."""
    return energy._terms or ((ONE, energy),)


def coefficients(energy: "Energy", values: Values) -> Array:
    """The θ of `terms` at these values, among which may be those of other parameters."""
    return evaluate([theta for theta, _ in terms(energy)], values)


def potentials(energy: "Energy") -> list[Part]:
    """The potentials and black boxes of all terms, without their coefficients θ."""
    found = (H.potential for _, H in terms(energy) if H.potential is not None)
    return [part for V in found for part in (V.parts if isinstance(V, Sum) else [V])]


def formula(energy: "Energy") -> str:
    """H in symbols. The matrices of several terms are numbered."""
    texts, matrices = [], [H for _, H in terms(energy) if not is_zero(H.quadratic)]
    for theta, H in terms(energy):
        parts = list(map(str, potentials(H)))
        if H in matrices:
            index = str(matrices.index(H) + 1).translate(SUBSCRIPTS) if len(matrices) > 1 else ""
            parts.insert(0, f"½ yᵀA{index}y")
        text = " + ".join(parts or [f"{H.constant:g}"])
        if theta != ONE:
            factor = f"({theta})" if theta.is_Add else theta
            text = f"{factor} · ({text})" if len(parts) > 1 else f"{factor} · {text}"
        texts.append(text)
    return " + ".join(texts)
