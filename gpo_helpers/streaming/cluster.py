"""A pass as a Dask graph: a task for each tile, and a tree of sums, so that little comes back.

Everything that a task needs is in the graph, and nothing is scattered. So the scheduler can
repeat whatever a lost worker held.
"""

import copyreg
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any
from uuid import uuid4

import cloudpickle
import dask
import numpy as np
import scipy.sparse as sparse
from distributed import Client, as_completed, default_client, get_worker
from scipy.sparse.linalg import SuperLU, splu

from gpo_helpers.base.progress import progress
from gpo_helpers.streaming.layout import is_dask, is_local, load
from gpo_helpers.streaming.passes import Pass, Tile

FAN_IN = 4  # results that a worker holds to add them up

_energy_lock = threading.Lock()  # a user's own functions may not be thread-safe


def client_for(work: Pass) -> Client | None:
    """The active client, if its workers can reach the snapshots and take the function."""
    if any(is_local(run.array) for sources in work.sources for run in sources):
        return None  # sending the values would take longer than the pass
    if _found(get_worker):
        return None  # a task that waits for other tasks can block the cluster
    if (client := _found(default_client)) is None:
        return None
    try:
        cloudpickle.dumps(_without_dask(work), protocol=5, buffer_callback=lambda _: None)
    except Exception as error:  # an object may refuse in any way it likes
        warnings.warn(
            f"This pass runs here and not on the cluster, since the energy or the array cannot be "
            f"sent there ({error}). Build it from parts that can be pickled.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None
    return client


def results(client: Client, work: Pass, tiles: list[Tile], task: str) -> Iterator[tuple[Tile, Any]]:
    """The sum of the results for each range of rows or columns, with one of its tiles."""
    shared = dask.delayed(_without_dask(work), name=f"pass-{uuid4().hex}", traverse=False)
    groups, parts = defaultdict(list), []
    for i, sources in enumerate(work.sources):
        own = [tile for tile in tiles if tile.run == i]
        for tile, *blocks in zip(own, *(_blocks(run.array, own) for run in sources), strict=True):
            parts.append(dask.delayed(_apply, pure=False)(shared, tile, *blocks))
            rows, columns = (tile.rows.start, tile.rows.stop), (i, tile.columns.start)
            groups[rows if work.keeps == "rows" else columns].append((tile, parts[-1]))
    sums = [_tree([part for _, part in group]) for group in groups.values()]
    wanted = {total.key: group[0][0] for total, group in zip(sums, groups.values(), strict=True)}
    tasks = {node.key: node for node in (*parts, *sums)}
    # The basis is a part of the graph on purpose.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        finished = as_completed(client.compute(list(tasks.values())))
    try:
        for future in progress(finished, task, len(tasks)):
            if future.key in wanted or future.status == "error":
                result = future.result()
                yield wanted[future.key], result
            future.release()
    finally:
        client.cancel(list(finished.futures))


def _apply(work: Pass, tile: Tile, *blocks: Any) -> Any:
    try:
        values = [
            load(run.array, tile.rows, tile.columns) if block is None else block
            for run, block in zip(work.sources[tile.run], blocks, strict=True)
        ]
    except FileNotFoundError as error:
        raise ValueError(
            f"A worker cannot find the snapshots ({error}). Put the file where all workers see it "
            "under the same path."
        ) from None
    with _energy_lock if work.keeps == "whole" else nullcontext():
        return work.apply(tile, values)


def _blocks(array: Any, tiles: list[Tile]) -> list[Any]:
    """The tiles of a Dask array as tasks. Of any other array, a worker reads them itself."""
    if not is_dask(array):
        return [None] * len(tiles)
    rows = sorted({tile.rows.start for tile in tiles})
    columns = sorted({tile.columns.start for tile in tiles})
    sizes = np.diff(rows, append=array.shape[0]), np.diff(columns, append=array.shape[1])
    grid = array.rechunk(tuple(tuple(size.tolist()) for size in sizes)).to_delayed()
    blocks = {(a, b): grid[i, j] for i, a in enumerate(rows) for j, b in enumerate(columns)}
    return [blocks[tile.rows.start, tile.columns.start] for tile in tiles]


def _without_dask(work: Pass) -> Pass:
    sources = [
        tuple(replace(run, array=None) if is_dask(run.array) else run for run in runs)
        for runs in work.sources
    ]
    return replace(work, sources=sources)


def _tree(parts: list[Any]) -> Any:
    while len(parts) > 1:
        starts = range(0, len(parts), FAN_IN)
        parts = [dask.delayed(sum, pure=False)(parts[i : i + FAN_IN]) for i in starts]
    return parts[0]


def _found(get: Any) -> Any:
    try:
        return get()
    except ValueError:
        return None


def _refactor(lu: SuperLU) -> tuple[Any, ...]:
    """SciPy cannot pickle a factorisation, as of a mass matrix. So a worker makes it again."""
    return splu, (sparse.csc_array((lu.L @ lu.U).tocsr()[lu.perm_r][:, lu.perm_c]),)


copyreg.pickle(SuperLU, _refactor)
