"""An energy on a basis. That takes work on the grid, so it is done once while both live."""

from weakref import WeakKeyDictionary

from gpo_helpers.energy.energy import Energy
from gpo_helpers.reduction.basis import Basis

_known: WeakKeyDictionary[Basis, WeakKeyDictionary[Energy, Energy]] = WeakKeyDictionary()


def restricted(energy: Energy, basis: Basis) -> Energy:
    """x ↦ H(center + modes @ x)."""
    on_basis = _known.setdefault(basis, WeakKeyDictionary())
    if energy not in on_basis:
        on_basis[energy] = energy.restrict(basis.modes, basis.center)
    return on_basis[energy]
