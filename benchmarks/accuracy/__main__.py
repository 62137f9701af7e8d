"""Measure every case, and rewrite the tables of docs/accuracy.md."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import gpo_helpers as gpo
from benchmarks.accuracy.cases import Case, cases
from benchmarks.accuracy.peer import Simulate, candidates
from benchmarks.pages import figure, measured_with, publish, table
from gpo_helpers.base.checks import Array
from gpo_helpers.inference.diagnosis import energy_drift

OURS = {"paper": {"method": "paper"}, "default": {}, "refined": {"refine": True}}
TUNED, HINDSIGHT = "opinf, tuned", "opinf, hindsight"
TIE = 1.1  # errors within this factor are level


@dataclass(frozen=True)
class Track:
    """A true run in the basis, of which the snapshots from `first` on are scored."""

    x: Array
    t: Array  # may go on beyond the last snapshot
    first: int
    outside: float  # squared norms over the scored snapshots: of what the basis misses,
    size: float  # and of the states

    @classmethod
    def of(cls, states: Array, t: Array, basis: gpo.Basis, first: int = 0) -> "Track":
        x, scored = basis.compress(states), states[:, first:]
        outside = np.sum((scored - basis.decompress(x[:, first:])) ** 2)
        return cls(x, t, first, outside, np.sum(scored**2))

    def follow(self, simulate: Simulate) -> Array:
        return simulate(self.x[:, 0], self.t)[:, : self.x.shape[1]]


@dataclass(frozen=True)
class Row:
    case: str
    task: str
    errors: dict[str, float]
    drifts: dict[str, float]


def error(simulate: Simulate | None, tracks: list[Track], limit: float = np.inf) -> float:
    """The relative error on the grid, or that of the projection. Infinite above the limit."""
    squares, size = sum(track.outside for track in tracks), sum(track.size for track in tracks)
    for track in tracks if simulate else ():
        with np.errstate(over="ignore"):
            squares += np.sum((track.follow(simulate) - track.x)[:, track.first :] ** 2)
        if not squares < limit**2 * size:
            return np.inf
    return float(np.sqrt(squares / size))


def drift(simulate: Simulate, track: Track, energy: gpo.Energy, structure: str) -> float:
    x = track.follow(simulate)
    return energy_drift(energy(x), structure) if np.abs(x).max() < 1e30 else np.inf


def run_model(rom: gpo.Model, start: Array, t: Array) -> Array:
    try:
        return rom.simulate(rom.basis.decompress(start), t)
    except gpo.IntegrationError as failure:
        return np.pad(
            failure.states, ((0, 0), (0, t.size - failure.t.size)), constant_values=np.inf
        )


def tune(
    case: Case, training: list[Track], tasks: dict[str, list[Track]]
) -> tuple[Simulate, dict[str, float]]:
    """opinf's own choice: the best replay among models that stay stable for as long as the data
    last. And for each task, the least error of any setting, which no tuning can beat."""
    hindsight, best, chosen = dict.fromkeys(tasks, np.inf), np.inf, None
    for simulate in candidates(
        [track.x for track in training], case.t[: case.seen], case.operators
    ):
        for task, tracks in tasks.items():
            hindsight[task] = min(hindsight[task], error(simulate, tracks, hindsight[task]))
        replay = error(simulate, training, best)
        if replay < best and error(simulate, tasks.get("later times", training[:1])) < np.inf:
            best, chosen = replay, simulate
    return chosen or simulate, hindsight


@threadpool_limits.wrap(1)
def measure(name: str) -> list[Row]:
    started, case, random = time.process_time(), cases()[name](), np.random.default_rng(0)
    clean, t = [states[:, : case.seen] for states in case.runs], case.t[: case.seen]
    given = [
        y + case.noise * y.std() * random.normal(size=y.shape) if case.noise else y for y in clean
    ]
    basis = gpo.pod(given, case.rank, case.blocks)
    data = gpo.project(given, t, case.energy, basis)

    tasks = {"replay": [Track.of(states, case.t, basis) for states in clean]}
    for track, states in zip(tasks["replay"], given, strict=True):
        track.x[:, 0] = basis.compress(states[:, 0])  # with noise, the clean start is unknown
    if case.seen < case.t.size:
        tasks["later times"] = [Track.of(y, case.t, basis, case.seen) for y in case.runs]
    tasks |= {label: [Track.of(states, t, basis)] for label, states in case.unseen.items()}

    models: dict[str, Simulate] = {
        label: partial(run_model, gpo.fit(data, structure=case.structure, check=False, **options))
        for label, options in OURS.items()
    }
    ours = time.process_time()
    models[TUNED], hindsight = tune(case, [Track.of(y, case.t, basis) for y in given], tasks)
    H = case.energy.restrict(basis.modes)
    rows = [
        Row(
            f"{name.split(', rank')[0]}, r = {basis.rank}",
            task,
            {
                label: error(model, tracks)
                for label, model in ({"projection": None} | models).items()
            }
            | {HINDSIGHT: hindsight[task]},
            {label: drift(model, tracks[0], H, case.structure) for label, model in models.items()},
        )
        for task, tracks in tasks.items()
    ]
    print(
        f"{name}: {ours - started:.0f} s, and {time.process_time() - ours:.0f} s for opinf",
        flush=True,
    )
    return rows


def report(rows: list[Row]) -> str:
    def verdict(row: Row) -> str:
        ours, theirs = row.errors["refined"], row.errors[TUNED]
        return "**opinf**" if TIE * theirs < ours else "refined" if TIE * ours < theirs else "level"

    errors = [
        [
            row.case if row.task == "replay" else "",
            row.task,
            *map(figure, row.errors.values()),
            f"{row.errors['refined'] / row.errors['projection']:.1f}",
            verdict(row),
        ]
        for row in rows
    ]
    last = {row.case: row for row in rows}.values()
    drifts = [[r.case, r.task, *(figure(d, 1e-11) for d in r.drifts.values())] for r in last]
    wins = [verdict(row) for row in rows].count
    return "\n\n".join(
        [
            "### Relative error",
            table(["data", "task", *rows[0].errors, "refined / projection", "better"], errors),
            f"Of {len(rows)} rows, the refined model wins {wins('refined')}, tuned opinf "
            f"{wins('**opinf**')}, and {wins('level')} are level to within {TIE - 1:.0%}.",
            "### Energy drift",
            table(["data", "task", *rows[0].drifts], drifts),
            measured_with("opinf", "numpy", "scipy"),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("words", nargs="*", help="only print the cases with one of these words")
    words = parser.parse_args().words
    names = [name for name in cases() if not words or any(word in name for word in words)]
    if not names:
        parser.error(f"No case matches. The cases are {', '.join(map(repr, cases()))}.")
    with ProcessPoolExecutor(2) as pool:
        text = report([row for rows in pool.map(measure, names) for row in rows])
    print(text)
    if words or not any(".mat" in name for name in names):
        print("\nThe page is rewritten only by a run of all cases, with GPO_DATA set.")
    else:
        publish("accuracy.md", "accuracy", text)


if __name__ == "__main__":
    main()
