"""Measure the data sets, and rewrite the tables of docs/accuracy.md.

Scores are kept in runs/accuracy, so that some can be measured again and the rest reused.
"""

import argparse
import json
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import sympy
from threadpoolctl import threadpool_limits

from benchmarks.accuracy import cases, conditions
from benchmarks.accuracy.scores import REPLAYS, TUNED, Scores, our_scores, peer_scores
from benchmarks.pages import figure, measured_with, publish, table

KEPT = Path(__file__).parents[2] / "runs" / "accuracy"
SIDES = {"ours": our_scores, "opinf": peer_scores}
TIE = 1.1  # errors within this factor are level

_gordon = partial(cases.wave, np.sin, 1 - sympy.cos(cases.u), 0)
_quartic = cases.u**2 / 2 + cases.u**4 / 16
GROUPS: dict[str, dict[str, Callable[[], cases.Case]]] = {
    "Later times and other starts": {
        "KdV, nine widths, r = 60": cases.parametric,
        "KdV, one soliton, r = 30": cases.soliton,
        "sine-Gordon, r = 16": partial(_gordon, 8),
        "damped φ⁴ wave, r = 16": partial(cases.wave, cases.cubic, _quartic, 0.1, 8),
        "FPUT chain, r = 24": cases.chain,
        "BBM, r = 21": partial(cases.bbm, 21),
        "Cahn–Hilliard, r = 10": cases.cahn_hilliard,
    },
    "Higher ranks": {
        "sine-Gordon, r = 32": partial(_gordon, 16),
        "BBM, r = 35": partial(cases.bbm, 35),
    },
    "Unseen inputs": {
        **{f"linear chain, r = {r}": partial(conditions.linear_chain, r) for r in (10, 15, 20)},
        "Toda lattice, r = 20": conditions.toda,
        "heated rod, r = 10": conditions.heated_rod,
    },
    "Unseen parameters of the equation": {
        f"damped wave, r = {2 * r}": partial(conditions.damped_wave, r) for r in (12, 20)
    },
    "An unknown quadratic energy": {
        "wave without H, r = 32": conditions.hidden_wave,
        "linear chain without H, r = 15": partial(conditions.linear_chain, 15, hidden=True),
    },
    "Public files": {
        **{f"KdV.mat, r = {r}": partial(cases.public, "KdV", r) for r in (10, 20, 30)},
        "KdV.mat, 0.1% noise, r = 14": partial(cases.public, "KdV", 14, noise=1e-3),
        **{f"NLS.mat, r = {r}": partial(cases.public, "NLS", r) for r in (10, 24)},
        "NLS.mat, 1% noise, r = 8": partial(cases.public, "NLS", 8, noise=1e-2),
        "AC.mat, r = 15": partial(cases.public, "AC", 15),
    },
}
CASES = {name: make for group in GROUPS.values() for name, make in group.items()}


def _file(name: str, side: str) -> Path:
    return KEPT / f"{name}, {side}.json"


@threadpool_limits.wrap(1)
def measure(name: str, sides: list[str]) -> None:
    case = CASES[name]()
    for side in sides:
        started = time.process_time()
        with warnings.catch_warnings(action="ignore"):  # some tasks lie far outside on purpose
            _file(name, side).write_text(json.dumps(SIDES[side](case)))
        print(f"{name}, {side}: {time.process_time() - started:.0f} s", flush=True)


def kept(name: str) -> Scores:
    sides = [json.loads(_file(name, side).read_text()) for side in SIDES]
    return {kind: sides[0][kind] | sides[1][kind] for kind in ("errors", "drifts")}


def error_table(scores: dict[str, Scores], replays: bool) -> str:
    lines, verdicts = [], []
    for name, score in scores.items():
        for task in score["errors"]["projection"]:
            if (task in REPLAYS) == replays:
                errors = {model: by_task[task] for model, by_task in score["errors"].items()}
                ours, theirs = errors["refined"], errors[TUNED]
                verdicts.append(
                    "**opinf**"
                    if TIE * theirs < ours
                    else "refined"
                    if TIE * ours < theirs
                    else "level"
                )
                ratio = errors["default"] / errors["projection"]
                shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
                lines.append([name, task, *map(figure, errors.values()), shown, verdicts[-1]])
    if not lines:
        return ""
    wins = verdicts.count
    return (
        table(["data", "task", *errors, "default / projection", "better"], lines)
        + f"\n\nOf {len(lines)} rows, the refined model wins {wins('refined')} and tuned opinf "
        f"{wins('**opinf**')}. The rest are level to within {TIE - 1:.0%}."
    )


def drift_table(scores: dict[str, Scores]) -> str:
    lines, models = [], []
    for name, score in scores.items():
        models = list(score["drifts"])
        for task, value in score["drifts"][TUNED].items():
            if value is not None:
                lines.append(
                    [name, task, *(figure(d[task], 1e-11) for d in score["drifts"].values())]
                )
    return table(["data", "task", *models], lines)


def report(scores: dict[str, Scores]) -> str:
    sections = {
        title: error_table({name: scores[name] for name in group if name in scores}, replays=False)
        for title, group in GROUPS.items()
    }
    sections["Replay of the training runs"] = error_table(scores, replays=True)
    sections["Energy drift"] = drift_table(scores)
    parts = [f"### {title}\n\n{text}" for title, text in sections.items() if text]
    return "\n\n".join([*parts, measured_with("opinf", "numpy", "scipy")])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("words", nargs="*", help="measure only the cases with one of these words")
    parser.add_argument("--only", choices=SIDES, help="measure only this side")
    parser.add_argument("--jobs", type=int, default=2, help="processes; 0 only reports")
    options = parser.parse_args()
    names = [name for name in CASES if os.environ.get("GPO_DATA") or ".mat" not in name]
    names = [name for name in names if any(word in name for word in options.words or [""])]
    if not names:
        parser.error(f"No case matches. The cases are {'; '.join(CASES)}.")
    KEPT.mkdir(parents=True, exist_ok=True)
    if options.jobs:
        with ProcessPoolExecutor(options.jobs) as pool:
            list(
                pool.map(
                    partial(measure, sides=[options.only] if options.only else [*SIDES]), names
                )
            )
    scores = {name: kept(name) for name in names if all(_file(name, s).exists() for s in SIDES)}
    print(text := report(scores))
    if len(scores) == len(CASES):
        publish("accuracy.md", "accuracy", text)
    else:
        print("\nThe page is rewritten only from the scores of all cases, with GPO_DATA set.")


if __name__ == "__main__":
    main()
