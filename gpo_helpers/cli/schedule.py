"""Where runs take place: on this machine, or on a Dask cluster. Each yields runs as they end."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from multiprocessing.pool import ThreadPool
from pathlib import Path

from gpo_helpers.base.threads import cores
from gpo_helpers.cli import results
from gpo_helpers.cli.plan import Run

THREAD_POOLS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def locally(runs: Sequence[Run], jobs: int) -> Iterator[Run]:
    """Keep `jobs` runs going, each with an equal share of the cores."""
    jobs = max(1, min(jobs, len(runs)))
    threads = max(1, cores() // jobs) if jobs > 1 else None

    def start(run: Run) -> Run:
        print(f"{run.label}: started\n", end="", flush=True)  # one write, as threads share the line
        return launch(run, threads, bar=jobs == 1 and sys.stderr.isatty())

    with ThreadPool(jobs) as pool:
        yield from pool.imap_unordered(start, runs) if jobs > 1 else map(start, runs)


def on_cluster(runs: Sequence[Run], address: str) -> Iterator[Run]:
    """Give each run to a worker, which sends its files back: no disk has to be shared."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ValueError(
            '--scheduler needs Dask. Install it with pip install "dask[distributed]", which is '
            "part of this package's dask extra, or use --jobs N on this machine."
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"--scheduler is {address!r}, but no Dask scheduler answers there ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    with client:
        print(f"Sending {len(runs)} runs to {len(client.nthreads())} workers.", flush=True)
        pending = {client.submit(_remote, run, pure=False): run for run in runs}
        for future in as_completed(pending, loop=client.loop):
            run = pending.pop(future)
            results.begin(run)
            try:
                files = future.result()
            except Exception as error:  # whatever befell this run, the others go on
                results.save(run, "failed", error=f"the cluster reports {error!r}")
            else:
                # The record goes last: it is what says that the run has finished.
                for name in sorted(files, key=lambda name: run.out / name == run.record):
                    (run.out / name).parent.mkdir(parents=True, exist_ok=True)
                    (run.out / name).write_bytes(files[name])
            yield run


def launch(run: Run, threads: int | None, bar: bool = False) -> Run:
    """Carry out a run in a new process, with at most `threads` threads in each numerical pool."""
    results.begin(run)
    env = dict(os.environ)
    for pool in THREAD_POOLS if threads else ():
        if not (env.get(pool, "").isdigit() and 0 < int(env[pool]) < (threads or 0)):
            env[pool] = str(threads)
    command = [sys.executable, "-P", "-m", "gpo_helpers.cli.execute"]
    # In a session of its own, the process hears of Ctrl-C once, when its input closes.
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=env, start_new_session=True) as child:
        assert child.stdin is not None
        child.stdin.write(json.dumps([vars(run), bar], default=str).encode() + b"\n")
        child.stdin.flush()
        status = child.wait()
    if status:
        results.save(run, "failed", error=f"papermill's process ended with status {status}")
    return run


def _remote(run: Run) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory(prefix="gpo-") as folder:
        launch(replace(run, out=Path(folder)), threads=1)  # Dask allots one thread to a task
        files = (path for path in Path(folder).rglob("*") if path.is_file())
        return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
