"""The flow of a full energy on a basis, laid out once for all the models that share them."""

from copy import copy
from weakref import WeakKeyDictionary

import numpy as np

from gpo_helpers.energy.energy import Energy, assemble
from gpo_helpers.energy.potential import Potential
from gpo_helpers.integration.flow import Flow
from gpo_helpers.reduction.basis import Basis
from gpo_helpers.reduction.cubature import Cubature
from gpo_helpers.reduction.restriction import restricted

_known: WeakKeyDictionary[Energy, dict[Cubature | None, Flow]] = WeakKeyDictionary()


def flow_of(energy: Energy, basis: Basis, cubature: Cubature | None) -> Flow:
    """The flow of `energy` on `basis`, with its potential sampled if there is a cubature."""
    reduced = restricted(energy, basis)
    flows = _known.setdefault(reduced, {})
    if cubature not in flows:
        flows[cubature] = _flow(copy(reduced), basis, cubature)  # a copy lets the key expire
    return flows[cubature]


def _flow(energy: Energy, basis: Basis, cubature: Cubature | None) -> Flow:
    """The flow of an energy that is already restricted to `basis`."""
    if cubature is not None:
        V = energy.potential
        if not isinstance(V, Potential) or V.weights.size != cubature.size:
            raise ValueError(
                f"The model samples a potential on {cubature.size} points, which this energy does "
                "not have. Give an energy of the same form, or fit without hyper_reduction."
            )
        V = V.sample(cubature.points, cubature.factors)
        energy = assemble(energy.quadratic, V, energy.linear, energy.constant)
    center = np.zeros(len(basis.modes)) if basis.center is None else basis.center
    sizes = [np.linalg.norm(center[rows]) / basis.scale[own.start] for rows, own in basis.parts]
    return Flow(energy, basis.scale, float(np.linalg.norm(sizes)))
