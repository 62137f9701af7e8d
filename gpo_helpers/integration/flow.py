"""Trajectories of a reduced energy, by the cheapest exact path, for any operator."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from gpo_helpers.base.checks import Array
from gpo_helpers.base.threads import cores, one_blas_thread
from gpo_helpers.energy.energy import Energy
from gpo_helpers.energy.potential import Potential
from gpo_helpers.integration.compiled import CompiledStepper, Terms, lay_out
from gpo_helpers.integration.linear import run_linear
from gpo_helpers.integration.scheme import Scheme
from gpo_helpers.integration.signals import Signal
from gpo_helpers.integration.stepping import HALVINGS, IntegrationError, Stepper

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True, eq=False)
class Flow:
    """x' = D ∇H(x) for a reduced energy H.

    Steps are solved in the coordinates x / scale, so that fields of very different size are all
    solved to round-off. `floor` is the size of the basis's center in those coordinates.
    """

    energy: Energy
    scale: Array
    floor: float = 0.0

    @cached_property
    def scaled(self) -> Energy:
        return self.energy if (self.scale == 1).all() else self.energy.restrict(np.diag(self.scale))

    @cached_property
    def is_linear(self) -> bool:
        V = self.energy.potential
        return V is None or (isinstance(V, Potential) and V.density.degree in (0, 1, 2))

    @cached_property
    def terms(self) -> Terms | None:
        V = self.scaled.potential
        return lay_out(V) if isinstance(V, Potential) and not self.is_linear else None

    def run(
        self,
        operator: Array,
        state: Array,
        t: Array,
        scheme: Scheme,
        inputs: Signal | None = None,
        halvings: int = HALVINGS,
    ) -> Array:
        """The states (r, k) at times t, from `state` at t[0].

        With m inputs, `operator` is (r + m, r + m), and maps [∇H; u] to [x'; −y].
        """
        D, dt = operator, scheme.dt
        out, D = np.empty((len(t), len(state))), D / np.outer(self.scale, self.scale)
        if self.is_linear:
            _finish(run_linear(D, self.scaled, self.scale, state, t, dt, out))
            return out.T
        stepper = Stepper(D, self.scaled, self.floor, halvings=halvings)
        if self.terms is not None:
            stepper = CompiledStepper(**vars(stepper), terms=self.terms)
        try:
            with one_blas_thread():
                _finish(stepper.run(state / self.scale, t, dt, out))
        except IntegrationError as error:
            error.states *= self.scale[:, None]
            raise
        out *= self.scale
        return out.T


def _finish(steps: Iterator[int]) -> None:
    for _ in steps:
        if hasattr(_worker, "stop") and _worker.stop.is_set():
            raise KeyboardInterrupt


_worker = threading.local()


def side_by_side(function: Callable[[T], R], items: Sequence[T], flows: Sequence[Flow]) -> list[R]:
    """`function`, which runs the given flows, on each item, on all cores where that is safe.

    A user's own functions may not be thread-safe, and would hold the interpreter anyway.
    """
    if len(items) < 2 or not all(flow.is_linear or flow.terms is not None for flow in flows):
        return [function(item) for item in items]
    stop = threading.Event()
    pool = ThreadPoolExecutor(cores(), initializer=lambda: setattr(_worker, "stop", stop))
    with one_blas_thread(), pool:
        try:
            return list(pool.map(function, items))
        finally:
            stop.set()  # only the main thread hears Ctrl-C
