"""Where the notebooks are, and which parameters they take."""

import ast
import json
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpo_helpers.base.checks import choice

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the notebooks inside the package; a checkout keeps them beside it.
FOLDER = (_PACKAGE if (_PACKAGE / "notebooks").is_dir() else _PACKAGE.parent) / "notebooks"
SETTINGS = "GPO_PAPER_SETTINGS"  # the variable by which `gpo run` informs a kernel, as JSON
WORDS = {"true": True, "false": False, "none": None, "null": None}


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
        for line in _statements("".join(cell["source"])):
            match line:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                    defaults[name] = _default(name, value)
                case _:
                    raise ValueError(
                        f"The parameters cell has {ast.unparse(line)!r}, but may hold only lines "
                        "of the form name = value. Move it to the next cell."
                    )
    return defaults


def _statements(source: str) -> list[ast.stmt]:
    """The Python in a cell. IPython's % and ! lines run with it, but set no parameter."""
    with suppress(SyntaxError):
        return ast.parse(source).body
    try:
        return ast.parse(re.sub(r"(?m)^[%!].*", "", source)).body
    except SyntaxError as error:
        raise ValueError(
            f"Line {error.lineno} of the parameters cell is not Python ({error.msg}). "
            "Write it as name = value, or move it to the next cell."
        ) from None


def _default(name: str, node: ast.expr | None) -> Any:
    try:
        return literal(node)
    except (ValueError, TypeError, ArithmeticError) as error:
        raise ValueError(f"The parameters cell gives {name} no usable value: {error}") from None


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


def typed(name: str, text: str, default: Any) -> Any:
    """A parameter's value from its text on a command line, of the same kind as its default."""
    if isinstance(default, str):
        return text
    word = text.strip()
    try:
        value = WORDS[word.lower()] if word.lower() in WORDS else _parse(word)
    except (SyntaxError, ValueError, TypeError, ArithmeticError):
        value = text
    return value if default is None or value is None else _like(name, value, default)


def _parse(text: str) -> Any:
    value = literal(ast.parse(text, mode="eval").body)
    json.dumps(value)  # what cannot travel to a kernel, such as 2j or ..., counts as text
    return value


def _like(name: str, value: Any, default: Any) -> Any:
    if isinstance(default, list):
        if isinstance(value, str) and default and isinstance(default[0], str):
            value = [word.strip(" \"'") for word in value.strip("[]").split(",")]
        items = value if isinstance(value, list) else [value]
        return [_like(name, item, default[0]) for item in items] if default else items
    if type(default) in (int, float) and type(value) in (int, float) and math.isfinite(value):
        return type(default)(value) if value == int(value) else value
    if default is not None and (type(value) is not type(default) or isinstance(value, float)):
        raise ValueError(f"parameter {name} has {value!r}, but needs a value like {default!r}.")
    return value


def paper_settings(name: str, folder: Path = Path()) -> dict[str, Any]:
    """The defaults of a notebook, in `folder` or shipped, as they stood when it was refreshed.

    A reader may edit the parameters cell and save it, so refreshing copies the cell's values
    into the notebook's metadata. A notebook that was never refreshed has only its cell.
    """
    if name in (told := json.loads(os.environ.get(SETTINGS, "{}"))):
        return told[name]
    for path in [*sorted(folder.glob("*.ipynb")), *shipped().values()]:
        if short_name(path) == name:
            notebook = json.loads(path.read_bytes())
            if settings := notebook["metadata"].get("paper_settings") or parameters(notebook):
                return settings
    return {}
