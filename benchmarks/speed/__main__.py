"""Run the races, and rewrite the tables and the plot of docs/performance.md."""

import argparse

import numpy as np

import gpo_helpers as gpo
from benchmarks.pages import DOCS, figure, measured_with, publish, table
from benchmarks.speed.races import FULL, RACES
from benchmarks.speed.timing import Race


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.9995 else f"{1000 * value:.3g} ms"


def number(value: float) -> str:
    return figure(value) if value < 0.01 else f"{value:.3g}" if value < 999 else f"{value:,.0f}"


def results(race: Race) -> str:
    lines = [
        [
            name,
            seconds(entry.time),
            " to ".join(map(seconds, np.percentile(entry.times, [10, 90]))),
            *(
                figure(s, 1e-15)
                for s, label in zip(entry.scores, race.columns, strict=True)
                if label
            ),
        ]
        for name, entry in race.entries.items()
    ]
    return f"### {race.title}\n\n" + table(
        ["", "median", "spread", *filter(None, race.columns)], lines
    )


def targets(races: list[Race]) -> str:
    lines = [
        [
            "" if i else race.title,
            target.what,
            number(target.measured),
            f"{'≤' if target.at_most else '≥'} {number(target.limit)}",
            "met" if target.met else "**missed**",
        ]
        for race in races
        for i, target in enumerate(race.targets)
    ]
    return "### Targets\n\n" + table(["work", "measure", "value", "target", ""], lines)


def plot(races: list[Race]) -> None:
    fig, axes = gpo.plots.panels(len(races))
    for race, ax in zip(races, axes, strict=True):
        ax.set_prop_cycle(color=["#CC79A7", "#808080", "#0072B2", "#56B4E9", "#E69F00"])
        scored = {name: e for name, e in race.entries.items() if e.scores[0] is not None}
        for (name, entry), marker in zip(scored.items(), "os^vD", strict=False):
            ax.loglog(entry.time, entry.scores[0], marker, label=name.replace("`", ""))
        ax.axvline(race.entries[FULL].time, color="0.4", linestyle=":", label="full model")
        errors = [entry.scores[0] for entry in scored.values()]
        ax.set(xlabel="seconds", ylabel="relative error", ylim=(min(errors) / 3, 30 * max(errors)))
        ax.set_title(race.title, fontsize=10)
        ax.legend(fontsize=8, loc="upper left")
    fig.savefig(DOCS / "performance.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    names = [race.__name__ for race in RACES]
    parser.add_argument("--only", nargs="+", choices=names, help="print these, and write nothing")
    only, races = parser.parse_args().only, []
    for race in RACES:
        if not only or race.__name__ in only:
            races.append(race())
            print(results(races[-1]), end="\n\n", flush=True)
    print(targets(races))
    if not only:
        versions = measured_with("numpy", "numba", "opinf", "pymor", "cvxpy", "clarabel", "scs")
        publish(
            "performance.md", "speed", "\n\n".join([targets(races), *map(results, races), versions])
        )
        plot(races[:3])


if __name__ == "__main__":
    main()
