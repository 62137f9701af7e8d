"""Write snapshots to a temporary folder, fit them from there, and update docs/scaling.md."""

import argparse
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import psutil

from benchmarks import pages
from benchmarks.scaling import solitons

ROOT = Path(__file__).parents[2]
RELEASE = "656d3ec"
GIGABYTES = 10.0
LIMIT = 1.5e9  # bytes of resident memory that the large fit must stay under
HEADER = (
    *("Storage", "Size", "n × k", "Fit", "One read, cold", "One read, cached"),
    *("Fetched from disk", "Peak memory", "Error"),
)
RACE_HEADER = ("Snapshots", "Version", "Fit", "Speed-up", "Processor time", "Peak memory", "Error")


@dataclass(frozen=True)
class Case:
    label: str
    share: float  # of the largest file
    n: int = 100_000
    order: str = "F"
    hdf5: bool = False
    workers: int = 0
    dtype: str = "<f8"

    def columns(self, size: float) -> int:
        return round(self.share * size / (8 * self.n))


CASES = (
    Case("Memory map, by columns", 1),
    Case("Memory map, by columns", 0.1),
    Case("Memory map, by rows", 0.1, order="C"),
    Case("Memory map, tall", 0.1, n=500_000),
    Case("HDF5, a chunk a snapshot", 0.1, hdf5=True),
    Case("Memory map, 2 workers", 0.1, workers=2),
)
# Rounding to single precision puts a floor under the spectrum, so that basis takes more passes.
RACES = (Case("Double precision", 0.1), Case("Single precision", 0.1, dtype="<f4"))


def write(case: Case, k: int, folder: Path) -> Path:
    path = folder / "snapshots.npy"
    solitons.write(path, case.n, k, case.order, case.dtype)
    if case.hdf5:
        source, path = path, path.with_suffix(".h5")
        with h5py.File(path, "w") as file, source.open("rb") as values:
            file["t"] = solitons.times(k)
            states = file.create_dataset("u", (k, case.n), float, chunks=(1, case.n))
            values.seek(-states.nbytes, os.SEEK_END)
            for j in range(k):
                states[j] = np.fromfile(values, "<f8", case.n)
    return path


def run(path: Path, workers: int = 0, tree: Path = ROOT) -> dict[str, float]:
    """Measure a fit with the library in `tree`, which `python -m` puts first on the path."""
    command = [sys.executable, "-m", "benchmarks.scaling.measure", str(path), str(workers)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return json.loads(subprocess.check_output(command, cwd=tree, env=environment))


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


def storage_table(size: float, parent: str) -> tuple[str, float]:
    """The table of all storages, and the peak memory of the largest fit."""
    rows, peaks = [], []
    print(*HEADER, sep=" | ", flush=True)
    for case in CASES:
        k = case.columns(size)
        with tempfile.TemporaryDirectory(dir=parent) as folder:
            found = run(write(case, k, Path(folder).resolve()), case.workers)
        rows.append(row(case, k, found))
        peaks.append(found["peak"])
        print(*rows[-1], sep=" | ", flush=True)
    memory = f"The machine has {psutil.virtual_memory().total / 1e9:.0f} GB of memory."
    note = f"{pages.measured_with('numpy', 'h5py', 'dask')} {memory}"
    return f"{pages.table(HEADER, rows)}\n\n{note}", peaks[0]


def race_table(size: float, parent: str) -> str:
    """The same files, fitted by the release and by this tree in turn."""
    rows = []
    print(*RACE_HEADER, sep=" | ", flush=True)
    with tempfile.TemporaryDirectory(dir=parent) as name:
        folder = Path(name).resolve()
        release = unpack_release(folder / "release")
        for case in RACES:
            path = write(case, case.columns(size), folder)
            label = f"{case.label}, {path.stat().st_size / 1e9:.2g} GB"
            results = {"Released": run(path, tree=release), "This version": run(path)}
            for version, found in results.items():
                cells = [
                    f"{found['seconds']:.1f} s",
                    f"{results['Released']['seconds'] / found['seconds']:.1f}",
                    f"{found['cpu']:.1f} s",
                    f"{found['peak'] / 1e9:.2f} GB",
                    pages.figure(found["error"]),
                ]
                rows.append([label, version, *cells])
                print(*rows[-1], sep=" | ", flush=True)
    return f"{pages.table(RACE_HEADER, rows)}\n\n{pages.measured_with('numpy', 'scipy')}"


def unpack_release(folder: Path) -> Path:
    command = ["git", "archive", RELEASE, "gpo_helpers"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"The race needs commit {RELEASE}. Run it in a git clone with the whole history.")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=GIGABYTES, help="of the largest file")
    parser.add_argument("--folder", help="where to write, on a disk and not in memory")
    parser.add_argument("--only", choices=("storage", "released"), help="make this table alone")
    options = parser.parse_args()
    size, parent = 1e9 * options.gigabytes, options.folder or tempfile.gettempdir()
    if size < 2e9:
        parser.error("--gigabytes must be at least 2, for the tall file to hold enough snapshots")
    largest = size * (RACES[0].share if options.only == "released" else 1)
    if not Path(parent).is_dir() or shutil.disk_usage(parent).free < 1.05 * largest:
        parser.error(f"{parent} has no room for {largest / 1e9:g} GB. Give another --folder.")

    def publish(name: str, table: str) -> None:
        if options.gigabytes == GIGABYTES:  # the page describes this size alone
            pages.publish("scaling.md", name, table)

    if options.only != "storage":
        publish("released", race_table(size, parent))
    if options.only != "released":
        table, peak = storage_table(size, parent)
        publish("scaling", table)
        if peak > LIMIT:
            sys.exit(f"The large fit took {peak / 1e9:.2f} GB, above {LIMIT / 1e9} GB.")


if __name__ == "__main__":
    main()
