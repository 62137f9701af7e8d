"""Snapshots seen from a basis: all that fitting and the error measures need, from one pass."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpo_helpers.base.checks import Array
from gpo_helpers.base.values import symbol_keys
from gpo_helpers.reduction.basis import Basis, Rank
from gpo_helpers.reduction.grid_passes import Need, projected
from gpo_helpers.reduction.pairs import at_full_snapshots, matched_pairs, paper_pairs
from gpo_helpers.reduction.restriction import restricted
from gpo_helpers.reduction.runs import FullRun, Run, full_runs, numeric_energy, under


@dataclass(frozen=True, eq=False, repr=False)
class Projection:
    """Trajectories projected on `basis`. Give it to `fit` or to `error_measures`."""

    basis: Basis
    runs: tuple[Run, ...]

    def truncate(self, rank: Rank) -> "Projection":
        """The projection on the first `rank` modes of each block, without a look at the grid."""
        basis = self.basis.truncate(rank)
        kept = self.basis._leading(basis.ranks)
        runs = (
            replace(
                run,
                states=run.states.truncate(self.basis, basis.ranks),
                gradients=run.gradients and run.gradients.truncate(self.basis, basis.ranks),
                ddts=None if run.ddts is None else run.ddts[kept],
            )
            for run in self.runs
        )
        return Projection(basis, tuple(runs))

    def pairs(self, method: str = "matched", gradients: str | None = None) -> tuple[Array, Array]:
        """Gradients F and derivatives Z, each (r, samples), with the options of `fit`: Z ≈ D F."""
        full = at_full_snapshots(method, gradients)
        pairs = []
        for run in self.runs:
            H = restricted(numeric_energy(run), self.basis)
            if method == "matched":
                pairs.append(matched_pairs(run, H))
            else:
                pairs.append(paper_pairs(run, None if full else H))
        return np.hstack([F for F, _ in pairs]), np.hstack([Z for _, Z in pairs])

    def __repr__(self) -> str:
        snapshots = sum(run.t.size for run in self.runs)
        return f"Projection({snapshots} snapshots in {len(self.runs)} run(s), on {self.basis})"


def project(
    states: Any,
    t: Any,
    energy: Any,
    basis: Basis,
    ddts: Any = None,
    *,
    inputs: Any = None,
    outputs: Any = None,
    parameters: Any = None,
) -> Projection:
    """Project trajectories, and their gradients, in one pass. The arguments are those of `fit`.

    The result keeps no snapshot. It can be truncated, so a sweep over ranks and methods never
    returns to the grid.
    """
    given = full_runs(states, t, energy, ddts)
    # Which symbols the operator has is not known yet, so any name passes.
    symbols = [*(s for run in given for s in run.energy.parameters), *symbol_keys(parameters)]
    return project_runs(under(given, inputs, outputs, parameters, symbols), basis, "needed")


def project_runs(given: list[FullRun], basis: Basis, gradients: Need) -> Projection:
    """The projection. Gradients at the full snapshots are costly, so not every fit takes them."""
    if not isinstance(basis, Basis):
        raise TypeError(f"basis is a {type(basis).__name__}, but must be a Basis, as `pod` gives.")
    if (n := given[0].states.shape[0]) != len(basis.modes):
        raise ValueError(
            f"basis is for states of size {len(basis.modes)}, but the snapshots have size {n}. "
            "Make it with `pod`, from snapshots on this grid."
        )
    return Projection(basis, projected(given, basis, gradients))
