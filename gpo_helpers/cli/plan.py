"""From a command line to a list of runs. Whatever can be refused is refused here, at once."""

import hashlib
import itertools
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpo_helpers.base.checks import choice
from gpo_helpers.notebook import sources
from gpo_helpers.notebook.records import read_json
from gpo_helpers.notebook.study import SCALES

PACKAGE = Path(__file__).parents[1]
LONGEST_LABEL = 80  # characters; leaves room for the files below it in a Windows path
FOLD = "fold"  # the tag of a cell whose input is folded, in JupyterLab and on the web pages


@dataclass(frozen=True)
class Run:
    """One notebook with one set of parameters, complete enough to send to another machine."""

    name: str  # of the notebook's study, and so of the folder with its figures
    label: str  # unique among the runs of a command
    file: str  # name of the executed notebook
    notebook: dict[str, Any]
    parameters: dict[str, Any]  # without `out`, which depends on the machine
    swept: list[str]
    paper_settings: dict[str, Any]
    out: Path
    fingerprint: str  # see `_fingerprint`

    @property
    def folder(self) -> Path:
        return self.out / self.name

    @property
    def record(self) -> Path:
        return self.folder / "run.json"


def digest(value: Any) -> str:
    """A short name that depends only on the value."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]


def runs(
    names: Sequence[str],
    scale: str,
    fixed: Sequence[Sequence[str]],
    swept: Sequence[Sequence[str]],
    out: Path,
) -> list[Run]:
    """One run for each notebook and grid point. `fixed` and `swept` hold [name, text, ...]."""
    paths = [sources.find(name) for name in names or sources.shipped()]
    notebooks = {path: read(path) for path in paths}
    defaults = {path: sources.parameters(notebook) for path, notebook in notebooks.items()}
    known = sorted({name for each in defaults.values() for name in each} - {"out"})
    texts = {"scale": [scale]} | _texts([*fixed, *swept], known)

    planned: dict[str, Run] = {}
    for path, notebook in notebooks.items():
        name = _study_name(path, notebook)
        if any(run.name == name for run in planned.values()):
            raise ValueError(f"two notebooks would write to {name}/. Run each with its own --out.")
        settings = sources.paper_settings(name, path.parent) or defaults[path]
        axes = {
            key: [sources.typed(key, text, default) for text in texts[key]]
            for key, default in defaults[path].items()
            if key in texts
        }
        keys = [key for key, *_ in swept if key in axes]
        for values in itertools.product(*axes.values()):
            point = dict(zip(axes, values, strict=True))
            label = _label(name, {key: point[key] for key in keys})
            folder = out.expanduser().resolve() / (label if swept else "")
            file, mark = f"{path.stem}.ipynb", _fingerprint(notebook, point)
            run = Run(name, label, file, notebook, point, keys, settings, folder, mark)
            _check_target(run, path)
            planned[label] = run
    return list(planned.values())


def read(path: Path) -> dict[str, Any]:
    """A notebook or its paired script as plain data, without outputs."""
    try:
        if path.suffix == ".py":
            import jupytext  # takes seconds to load

            notebook = jupytext.read(path)
        else:
            notebook = json.loads(path.read_bytes())
        notebook["metadata"].pop("jupytext", None)
        for cell in notebook["cells"]:
            cell["source"] = "".join(cell["source"])
            if cell["cell_type"] == "code":
                cell.update(outputs=[], execution_count=None)
            if FOLD in cell["metadata"].get("tags", ()):
                cell["metadata"]["jupyter"] = {"source_hidden": True}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is not a notebook ({error!r}). Check the file.") from None
    return notebook


def _fingerprint(notebook: Mapping[str, Any], parameters: Mapping[str, Any]) -> str:
    """Equal for runs of the same cells, parameters and package, on the same data files."""
    cells = [cell["source"] for cell in notebook["cells"]]
    code = [path.read_text("utf-8") for path in sorted(PACKAGE.rglob("*.py"))]
    values = [
        x for value in parameters.values() for x in (value if isinstance(value, list) else [value])
    ]
    paths = (os.path.expanduser(value) for value in values if isinstance(value, str))
    files = [(os.path.getsize(p), os.path.getmtime(p)) for p in paths if os.path.isfile(p)]
    return digest([cells, parameters, code, files])


def _texts(options: Sequence[Sequence[str]], known: Sequence[str]) -> dict[str, list[str]]:
    texts = {}
    for name, *values in options:
        if name == "out":
            raise ValueError("parameter out is set by the command. Use --out DIR.")
        if not known:
            raise ValueError(f"parameter is {name!r}, but the notebook has no parameters cell.")
        if choice("parameter", name, known) in texts:
            raise ValueError(f"parameter {name} is given twice. Use --sweep {name} A B for both.")
        if not values:
            raise ValueError(f"--sweep {name} has no values. List them after the name.")
        texts[name] = [value.strip() for value in values]
    for scale in texts.get("scale", ()):
        choice("scale", scale, SCALES)
    return texts


def _study_name(path: Path, notebook: Mapping[str, Any]) -> str:
    """The name that the notebook gives to `Study`, which a renamed copy keeps."""
    code = "\n".join(cell["source"] for cell in notebook["cells"] if cell["cell_type"] == "code")
    named = re.search(r"\bStudy\(\s*[\"']([\w-]+)[\"']", code)
    return named[1] if named else sources.short_name(path)


def _label(name: str, point: Mapping[str, Any]) -> str:
    """A folder name such as kdv-mu=1.5-n=500. It ends in a hash if it cannot spell the values."""
    exact = "-".join([name, *(f"{key}={value}" for key, value in point.items())])
    safe = re.sub(r"[^\w.=+-]+", "_", exact)[:LONGEST_LABEL]
    return exact if safe == exact else f"{safe.rstrip('_')}-{digest(point)}"


def _check_target(run: Run, source: Path) -> None:
    if run.out.name == "figures" and (run.out.parent / "notebooks").is_dir():
        raise ValueError(
            "--out is figures/, which only `make figures` writes. Name another folder."
        )
    target = run.out / run.file
    foreign = target.exists() and "papermill" not in read_json(target).get("metadata", {})
    if foreign or run.out == source.parent:
        raise ValueError(f"--out would overwrite the source {target}. Name another folder.")
