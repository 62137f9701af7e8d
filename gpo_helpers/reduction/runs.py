"""The trajectories that a user gives, checked against their times and energies."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpo_helpers.base.checks import Array, times
from gpo_helpers.energy.energy import Energy, checked_energy
from gpo_helpers.streaming.passes import Snapshots, trajectories


@dataclass(frozen=True)
class Input:
    """One trajectory as the user gave it, checked."""

    states: Snapshots
    t: Array
    energy: Energy
    ddts: Snapshots | None


def inputs(states: Any, t: Any, energy: Any, ddts: Any) -> list[Input]:
    """The trajectories, each with its own times, energy and derivatives."""
    runs = trajectories(states)

    def each(name: str, values: list[Any]) -> list[Any]:
        if len(values) != len(runs):
            raise ValueError(
                f"{name} lists {len(values)} entries for {len(runs)} run(s). Give one each."
            )
        return values

    if t is None:
        raise TypeError("t is missing. Give the time of each snapshot, with shape (k,).")
    listed = isinstance(t, list | tuple) and any(np.ndim(part) for part in t)
    all_t = each(
        "t", [times(s, f"t[{i}]") for i, s in enumerate(t)] if listed else [times(t)] * len(runs)
    )
    energies = each(
        "energy", list(energy) if isinstance(energy, list | tuple) else [energy] * len(runs)
    )
    all_ddts = each("ddts", [None] * len(runs) if ddts is None else [*trajectories(ddts, "ddts")])
    for run, t, H, Z in zip(runs, all_t, energies, all_ddts, strict=True):
        n, k = run.shape
        if k != t.size:
            remedy = "Transpose it." if n == t.size else "Give one time for each column."
            raise ValueError(
                f"{run.name} has shape {run.shape}, but t holds {t.size} times. Snapshots are the "
                f"columns. {remedy}"
            )
        if k < 2:
            raise ValueError(
                f"{run.name} holds too few snapshots: one. Give at least two in each run."
            )
        if Z is not None and Z.shape != run.shape:
            raise ValueError(
                f"{Z.name} has shape {Z.shape}, but must match {run.name}, {run.shape}."
            )
        checked_energy(H, n)
    return list(map(Input, runs, all_t, energies, all_ddts))
