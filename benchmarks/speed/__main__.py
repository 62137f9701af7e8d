"""Run the races, and rewrite the tables and the plot of docs/performance.md."""

import argparse
import sys
import traceback

import numpy as np

import gpo_helpers as gpo
from benchmarks.pages import DOCS, figure, measured_with, publish, table
from benchmarks.speed import features, fronts, races, release
from benchmarks.speed.timing import Race, Target, timed

RACES = [
    *(fronts.soliton, fronts.unseen_start, fronts.unseen_parameter, fronts.unseen_input),
    *(fronts.sweep, features.options, features.orders, release.steps, release.first_use),
    *(races.kdv, races.allen_cahn, races.wave, races.dissipative, races.fitting, races.growth),
]


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 0.9995 else f"{1000 * value:.3g} ms"


def number(value: float) -> str:
    if value == np.inf:
        return "out of its reach"
    return figure(value) if value < 0.01 else f"{value:.3g}" if value < 999 else f"{value:,.0f}"


def spread(times: list[float]) -> str:
    return " to ".join(map(seconds, np.percentile(times, [10, 90]))) if times[1:] else "one call"


def results(race: Race) -> str:
    lines = [
        [
            name,
            seconds(entry.time),
            spread(entry.times),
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


def verdict(target: Target) -> list[str]:
    if target.limit is None:
        return ["", ""]
    limit = f"{'≤' if target.at_most else '≥'} {number(target.limit)}"
    return [limit, "met" if target.met else "**missed**"]


def targets(done: list[Race]) -> str:
    lines = [
        ["" if i else race.title, target.what, number(target.measured), *verdict(target)]
        for race in done
        for i, target in enumerate(race.targets)
    ]
    return "### Targets\n\n" + table(["work", "measure", "value", "target", ""], lines)


def plot(done: list[Race]) -> None:
    """Each front as stairs, which give the least error to be had in a given time."""
    fig, axes = gpo.plots.panels(len(done))
    for race, ax in zip(done, axes, strict=True):
        for side, style in {"gpo": "o-", "opinf": "s--"}.items():
            own = [entry for name, entry in race.entries.items() if name.startswith(side)]
            times, errors = np.array(sorted((entry.time, entry.scores[0]) for entry in own)).T
            best = errors <= np.minimum.accumulate(errors)
            ax.loglog(1000 * times[best], errors[best], style, drawstyle="steps-post", label=side)
        ax.set(xlabel="milliseconds", ylabel="relative error", title=race.title)
        for limits, set_limits in (ax.get_xlim(), ax.set_xlim), (ax.get_ylim(), ax.set_ylim):
            low, high = np.log10(limits)
            set_limits(10 ** np.floor(low), 10 ** np.ceil(high))  # so that two ticks have labels
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
        ax.legend()
    fig.savefig(DOCS / "performance.png", dpi=110)


def write(done: list[Race], missing: list[str]) -> None:
    parts = [targets(done), *map(results, done)]
    if missing:
        parts.append(f"These races did not finish: {', '.join(missing)}.")
    parts.append(measured_with("numpy", "numba", "opinf", "pymor", "cvxpy", "clarabel", "scs"))
    publish("performance.md", "speed", "\n\n".join(parts))


def main() -> None:
    """The page is written after each race, so that a failure or Ctrl-C loses no other."""
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    known = {race.__name__: race for race in RACES}
    parser.add_argument("--only", nargs="+", choices=known, help="print these, and write nothing")
    only, done = parser.parse_args().only, []
    missing = list(only or known)
    for name in missing.copy():
        try:
            duration, race = timed(known[name])
            print(results(race), f"Took {duration:.0f} s.", sep="\n\n", end="\n\n", flush=True)
            done.append(race)
            missing.remove(name)
            if not only:
                write(done, missing)
                if race.plotted:
                    plot([race for race in done if race.plotted])
        except Exception:
            traceback.print_exc()
    print(targets(done))
    if missing:
        sys.exit(f"These races have failed: {' '.join(missing)}")


if __name__ == "__main__":
    main()
