"""Write snapshots to a temporary folder, fit them from there, and update docs/scaling.md."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import psutil

from benchmarks import pages
from benchmarks.scaling import solitons

ROOT = Path(__file__).parents[2]
GIGABYTES = 10.0
LIMIT = 1.5e9  # bytes of resident memory that the large fit must stay under
HEADER = (
    *("Storage", "Size", "n × k", "Fit", "One read, cold", "One read, cached"),
    *("Fetched from disk", "Peak memory", "Error"),
)


@dataclass(frozen=True)
class Case:
    label: str
    share: float  # of the largest file
    n: int = 100_000
    order: str = "F"
    hdf5: bool = False
    workers: int = 0


CASES = (
    Case("Memory map, by columns", 1),
    Case("Memory map, by columns", 0.1),
    Case("Memory map, by rows", 0.1, order="C"),
    Case("Memory map, tall", 0.1, n=500_000),
    Case("HDF5, a chunk a snapshot", 0.1, hdf5=True),
    Case("Memory map, 2 workers", 0.1, workers=2),
)


def run(case: Case, k: int, folder: Path) -> dict[str, float]:
    path = folder / "snapshots.npy"
    solitons.write(path, case.n, k, case.order)
    if case.hdf5:
        source, path = path, path.with_suffix(".h5")
        with h5py.File(path, "w") as file, source.open("rb") as values:
            file["t"] = solitons.times(k)
            states = file.create_dataset("u", (k, case.n), float, chunks=(1, case.n))
            values.seek(-states.nbytes, os.SEEK_END)
            for j in range(k):
                states[j] = np.fromfile(values, "<f8", case.n)
    command = [sys.executable, "-m", "benchmarks.scaling.measure", str(path), str(case.workers)]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def row(case: Case, k: int, found: dict[str, float]) -> list[str]:
    return [
        case.label,
        f"{8 * case.n * k / 1e9:.3g} GB",
        f"{case.n:,} × {k:,}",
        *(f"{found[name]:.{1 + (found[name] < 1)}f} s" for name in ("seconds", "cold", "warm")),
        f"{found['fetched'] / 1e9:.1f} GB",
        f"{found['peak'] / 1e9:.2f} GB",
        pages.figure(found["error"]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=GIGABYTES, help="of the largest file")
    parser.add_argument("--folder", help="where to write, on a disk and not in memory")
    options = parser.parse_args()
    size, parent = 1e9 * options.gigabytes, options.folder or tempfile.gettempdir()
    if size < 2e9:
        parser.error("--gigabytes must be at least 2, for the tall file to hold enough snapshots")
    if not Path(parent).is_dir() or shutil.disk_usage(parent).free < 1.05 * size:
        parser.error(f"{parent} has no room for {options.gigabytes:g} GB. Give another --folder.")

    rows, peaks = [], []
    print(*HEADER, sep=" | ", flush=True)
    for case in CASES:
        k = round(case.share * size / (8 * case.n))
        with tempfile.TemporaryDirectory(dir=parent) as folder:
            found = run(case, k, Path(folder).resolve())
        rows.append(row(case, k, found))
        peaks.append(found["peak"])
        print(*rows[-1], sep=" | ", flush=True)
    if options.gigabytes == GIGABYTES:  # the page describes this size alone
        memory = f"The machine has {psutil.virtual_memory().total / 1e9:.0f} GB of memory."
        note = f"{pages.measured_with('numpy', 'h5py', 'dask')} {memory}"
        pages.publish("scaling.md", "scaling", f"{pages.table(HEADER, rows)}\n\n{note}")
    if peaks[0] > LIMIT:
        sys.exit(f"The large fit took {peaks[0] / 1e9:.2f} GB, above {LIMIT / 1e9} GB.")


if __name__ == "__main__":
    main()
