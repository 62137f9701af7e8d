"""The pages of a run, of a sweep, and of figures/."""

import csv
import itertools
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2

from gpo_helpers.cli import results
from gpo_helpers.cli.report import notebook
from gpo_helpers.cli.report.exhibits import exhibits
from gpo_helpers.notebook.records import markdown, read_json
from gpo_helpers.notebook.study import CAUSES

INDEX, NOTEBOOK = "index.html", "notebook.html"
SIGNATURE = '<meta name="generator" content="gpo">'  # marks a page that a later run may replace
LONGEST_TABLE = 40  # rows on a page; the file has them all


def index(out: Path) -> Path:
    """Where the report of a folder goes. A page of the user's own is left alone."""
    path = out / INDEX
    if path.exists() and SIGNATURE.encode() not in path.read_bytes():
        return out / f"gpo-{INDEX}"
    return path


def write_run(out: Path) -> None:
    """Write the report of every notebook that has run into `out`, and a page for each."""
    record = results.merge(out)
    runs = record["notebooks"]
    # Until a run has ended, the notebook in its place may be an earlier one's.
    kept = [name for name, run in runs.items() if "seconds" in run and (out / run["file"]).exists()]
    addresses = {runs[name]["file"]: f"../{name}/{NOTEBOOK}" for name in kept}
    for name in kept:
        cells = notebook.cells(read_json(out / runs[name]["file"]), addresses)
        context = {"name": name, "run": runs[name], "cells": cells, "index": index(out).name}
        _write(out / name / NOTEBOOK, "notebook.html", **context)
    shown = {name: exhibits(record, name) for name in runs}
    tables = {path: _rows(out / path) for path in _tables(runs)}
    _write(index(out), "run.html", record=record, kept=kept, exhibits=shown, tables=tables)


def write_sweep(out: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write the table of a sweep, whose rows lead to the reports of its runs."""
    reports = {row["run"]: index(out / row["run"]) for row in rows}
    links = {run: f"{run}/{path.name}" for run, path in reports.items() if path.exists()}
    _write(index(out), "sweep.html", rows=rows, links=links)


def gallery(record: Mapping[str, Any]) -> str:
    """The Markdown page of figures/, which a code host shows below the list of files."""
    shown = {name: exhibits(record, name) for name in record["notebooks"]}
    return _templates().get_template("gallery.md").render(record=record, exhibits=shown)


def _tables(runs: Mapping[str, Any]) -> list[str]:
    paths = [f"{name}/{file}" for name, run in runs.items() for file in run.get("files", ())]
    return [path for path in paths if path.endswith(".csv")]


def _rows(path: Path) -> list[list[str]]:
    if not path.exists():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        rows = itertools.islice(csv.reader(file), 1 + LONGEST_TABLE)
        return [[_rounded(entry) for entry in row] for row in rows]


def _rounded(entry: str) -> str:
    try:
        return entry if entry.lstrip("-").isdigit() else results.short(float(entry))
    except ValueError:
        return entry


def _write(path: Path, template: str, **context: Any) -> None:
    path.write_text(_templates().get_template(template).render(context), "utf-8")


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=jinja2.select_autoescape(["html"]),
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"markdown": markdown, "short": results.short, "tally": results.tally}
    templates.globals |= {"CAUSES": CAUSES, "NOTEBOOK": NOTEBOOK, "SIGNATURE": SIGNATURE}
    templates.globals |= {"LONGEST_TABLE": LONGEST_TABLE}
    return templates
