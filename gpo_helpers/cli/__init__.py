"""The `gpo` command: its arguments, and its exit status."""

import argparse
import io
import re
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from gpo_helpers.base.checks import count
from gpo_helpers.cli import lab, plan, results, schedule
from gpo_helpers.notebook import sources
from gpo_helpers.notebook.study import SCALES

FAILED, REFUSED, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Carry out a command line, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # claims hold Greek letters; a pipe may not
        sys.stdout.reconfigure(errors="replace")
    try:
        if words[:1] == ["lab"] and not {"-h", "--help"} & set(words):
            named = len(words) > 1 and not words[1].startswith("-")
            lab.start(Path(words[1] if named else lab.FOLDER), words[1 + named :])
            return 0
        # argparse takes -1e-3 for an option, unless it starts with a space.
        return _run(_parser().parse_args([re.sub(r"^(?=-\.?\d)", " ", word) for word in words]))
    except (ValueError, OSError) as error:
        print(f"gpo: {error}", file=sys.stderr)
        return REFUSED
    except KeyboardInterrupt:
        print("\ngpo: interrupted. The finished runs are kept.", file=sys.stderr)
        return INTERRUPTED


def _run(options: argparse.Namespace) -> int:
    jobs = None if options.jobs is None else count("--jobs", options.jobs)
    out = options.out or Path("runs", "sweep" if options.sweep else options.scale)
    out = out.expanduser().resolve()
    runs = plan.runs(options.notebooks, options.scale, options.parameter, options.sweep, out)
    waiting = [run for run in runs if not (options.sweep and results.finished(run))]
    if len(waiting) < len(runs):
        print(f"Skipping {len(runs) - len(waiting)} of {len(runs)} runs, which have finished.")
    if options.scheduler:
        ends = schedule.on_cluster(waiting, options.scheduler)
    else:
        ends = schedule.locally(waiting, jobs)
    try:
        for done, run in enumerate(ends, 1):
            print(f"[{done}/{len(waiting)}] {run.label}: {results.outcome(run)}", flush=True)
            results.merge(run.out)
    finally:
        _report(runs, waiting, out, bool(options.sweep), options.verbose)
    if failed := [run.label for run in runs if not results.finished(run)]:
        print(f"gpo: {len(failed)} of {len(runs)} failed: {', '.join(failed)}", file=sys.stderr)
    return FAILED if failed else 0


def _report(
    runs: Sequence[plan.Run], begun: Sequence[plan.Run], out: Path, sweep: bool, verbose: bool
) -> None:
    """Write the pages and print the summary, also of runs that were interrupted."""
    from gpo_helpers.cli.report import pages  # which `gpo --help` need not wait for

    stale = [*begun, *(run for run in runs if not pages.index(run.out).exists())]
    for folder in {run.out for run in stale if run.record.exists()}:
        pages.write_run(folder)
    claims = [claim for run in runs for claim in results.load(run).get("claims", ())]
    if verbose and claims:
        print("\n" + results.claims_table(claims))
    if sweep:
        rows = results.gather(runs, out)
        pages.write_sweep(out, rows)
        print("\n" + results.sweep_table(rows))
    print("\n" + (results.tally(claims) or "No claims were made") + ".")
    if pages.index(out).exists():
        print(f"The report is {results.nearby(pages.index(out))}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("gpo", description="Gradient Preserving Operator Inference.")
    parser.add_argument("--version", action="version", version=version("gpo-helpers"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="execute notebooks, judge claims", allow_abbrev=False)
    run.add_argument(
        "notebooks",
        nargs="*",
        metavar="NOTEBOOK",
        help=f"a path, or one of {', '.join(sources.shipped())} (default: all of those)",
    )
    run.add_argument("--scale", choices=SCALES, default="quick", help="default: quick")
    run.add_argument(
        "-p",
        "--parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a parameter: 500, 1e-3, true, a word, or a list such as 10,20,40",
    )
    run.add_argument(
        "--sweep",
        nargs="+",
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="run once for each value; repeat the option for a grid",
    )
    run.add_argument("--out", type=Path, metavar="DIR", help="default: runs/SCALE or runs/sweep")
    run.add_argument("-v", "--verbose", action="store_true", help="print every claim in full")
    where = run.add_mutually_exclusive_group()
    where.add_argument(
        "--jobs",
        type=int,
        metavar="N",
        help="run N notebooks at once (default: as many as cores and memory allow)",
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    opener = commands.add_parser("lab", help="copy the notebooks to a folder, open JupyterLab")
    opener.add_argument("folder", nargs="?", metavar="DIR", help=f"default: {lab.FOLDER}")
    opener.add_argument("options", nargs="*", metavar="OPTION", help="passed on to JupyterLab")
    return parser
