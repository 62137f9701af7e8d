"""Where the notebooks are, and which parameters they take."""

import ast
import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpo_helpers.checks import choice

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the notebooks inside the package; a checkout keeps them beside it.
FOLDER = (_PACKAGE if (_PACKAGE / "notebooks").is_dir() else _PACKAGE.parent) / "notebooks"


def short_name(path: Path) -> str:
    """The name by which a notebook goes: `kdv` for 02_kdv.ipynb."""
    return re.sub(r"^\d+_", "", path.stem)


def shipped() -> dict[str, Path]:
    """The project's notebooks by short name, in reading order."""
    return {short_name(path): path for path in sorted(FOLDER.glob("[0-9]*_*.ipynb"))}


def find(name: str) -> Path:
    """The notebook meant by a path, by a short name, or by a numbered one such as `02_kdv`."""
    path = Path(name)
    if path.suffix in (".ipynb", ".py") and path.is_file():
        return path.resolve()
    if path.name != name:
        raise ValueError(f"notebook {name!r} is not an .ipynb or .py file. Check the path.")
    return shipped()[choice("notebook", short_name(path).lower().replace("-", "_"), shipped())]


def parameters(notebook: Mapping[str, Any]) -> dict[str, Any]:
    """The names and default values in the cell tagged `parameters`, read without running it."""
    defaults = {}
    for cell in notebook["cells"]:
        if "parameters" not in cell["metadata"].get("tags", ()):
            continue
        for line in ast.parse("".join(cell["source"])).body:
            match line:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                    defaults[name] = literal(value)
                case _:
                    raise ValueError(
                        f"The parameters cell has {ast.unparse(line)!r}, but may hold only lines "
                        "of the form name = value. Move it to the next cell."
                    )
    return defaults


def literal(node: ast.expr | None) -> Any:
    """The value of a Python literal, in which numbers may be combined, as in 5 / 12 or 2**0.5."""
    match node:
        case ast.List(items) | ast.Tuple(items):
            return [literal(item) for item in items]
        case ast.UnaryOp(ast.USub(), operand):
            return -literal(operand)
        case ast.BinOp(left, ast.Mult(), right):
            return literal(left) * literal(right)
        case ast.BinOp(left, ast.Div(), right):
            return literal(left) / literal(right)
        case ast.BinOp(left, ast.Pow(), right):
            return literal(left) ** literal(right)
        case ast.Constant() | ast.Dict():
            return ast.literal_eval(node)
    found = ast.unparse(node) if node else ""
    raise ValueError(f"{found!r} is not a plain value. Give a number, a string, a list or None.")


def paper_settings(name: str) -> dict[str, Any]:
    """The defaults of a notebook as they stood when it was last refreshed.

    A reader may edit the parameters cell and save it, so refreshing copies the cell's values
    into the notebook's metadata. A notebook that was never refreshed has only its cell.
    """
    for path in [*sorted(Path().glob("*.ipynb")), *shipped().values()]:
        if short_name(path) == name:
            notebook = json.loads(path.read_text("utf-8"))
            if settings := notebook["metadata"].get("paper_settings") or parameters(notebook):
                return settings
    return {}
