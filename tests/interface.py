"""All that a program can depend on, as plain data. Run as a script, it records a release."""

import contextlib
import inspect
import io
import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import tiny

import gpo_helpers as gpo
from gpo_helpers.cli import _parser, main
from gpo_helpers.discretization import problem
from gpo_helpers.notebook import sources

REQUIRED = "required"


def interface(folder):
    """Each public path, with the arguments that it takes or with what else is fixed about it."""
    return python(folder) | command() | notebooks() | claims_keys(folder)


def python(folder):
    things = {f"gpo.{name}": getattr(gpo, name) for name in gpo.__all__}
    things |= {f"gpo.plots.{name}": getattr(gpo.plots, name) for name in gpo.plots.__all__}
    things |= {f"problem.{name}": getattr(problem, name) for name in ("Problem", "PeriodicProblem")}
    found = {}
    for path, thing in things.items():
        found[path] = arguments(thing)
        if isinstance(thing, type) and issubclass(thing, Exception):
            found |= {f"{path} is a {base.__name__}": None for base in thing.__mro__[1:-1]}
        elif isinstance(thing, type):
            found |= members(path, thing)
    # Attributes that a class does not show, and those of results whose class is not public.
    for path, thing in examples(folder).items():
        found = members(path, thing) | found
    return found


def examples(folder):
    equation, t = gpo.AllenCahn1D(n=24, epsilon=0.2, dt=0.05), np.linspace(0, 0.5, 11)
    states, energy = equation.solve(t), equation.energy()
    data = gpo.project(states, t, energy, gpo.pod(states, 2))
    with warnings.catch_warnings(action="ignore"):
        model = gpo.fit(states, t, energy, rank=2, structure="dissipative", hyper_reduction=0.1)
    return {
        "gpo.Basis": model.basis,
        "gpo.Energy": energy,
        "gpo.Model": model,
        "gpo.Model.cubature": model.cubature,
        "gpo.Model.report": model.report,
        "gpo.Projection": data,
        "gpo.Study": gpo.Study("example", {"out": folder}),
        "gpo.error_budget()": gpo.error_budget(model, states, t),
        "gpo.error_measures()": gpo.error_measures(model, data),
    }


def members(path, thing):
    names = {*dir(thing), *getattr(thing, "__dataclass_fields__", ())} - {*dir(object)}
    kind = thing if isinstance(thing, type) else type(thing)
    public = sorted(name for name in names if name[0] != "_" or name == "__call__")
    return {f"{path}.{name}": arguments(getattr(kind, name, None)) for name in public}


def arguments(thing):
    """[name, kind, default] of each argument, in order. None for what cannot be called."""
    try:
        parameters = inspect.signature(thing).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else repr(p.default)]
        for p in parameters
    ]


def command():
    parsers = {"gpo": _parser()}
    [commands] = parsers["gpo"]._subparsers._group_actions
    parsers |= {f"gpo {name}": parser for name, parser in commands.choices.items()}
    return {
        f"{name} {flag}": f"takes {action.nargs}, default {action.default}"
        for name, parser in parsers.items()
        for action in parser._actions
        for flag in action.option_strings or [action.metavar]
    }


def notebooks():
    found = {}
    for path in sources.shipped().values():
        defaults = sources.parameters(json.loads(path.read_bytes()))
        found[path.name] = None
        found |= {f"{path.name} -p {name}": repr(value) for name, value in defaults.items()}
    return found


def claims_keys(folder):
    notebook, out = tiny.write(folder, "demo"), folder / "out"
    with contextlib.redirect_stdout(io.StringIO()):
        main(["run", str(notebook), "--out", str(out)])
    record = json.loads((out / "claims.json").read_bytes())
    parts = {"": record, " claims": record["claims"][0], " notebooks": record["notebooks"]["demo"]}
    parts |= {f" {key}": record[key] for key in ("versions", "hardware")}
    return {f"claims.json{where} {key}": None for where, part in parts.items() for key in part}


def losses(released, current):
    """The ways in which a program written for `released` could fail with `current`."""
    for path, old in released.items():
        if path not in current:
            yield f"{path} is gone"
        elif isinstance(old, list):
            yield from (f"{path}: {loss}" for loss in lost_arguments(old, current[path] or []))
        elif old != current[path]:
            yield f"{path} was {old}, and is {current[path]}"


def lost_arguments(old, new):
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        if kind != "KEYWORD_ONLY" and not kind.startswith("VAR") and new_place != place:
            yield f"{name} has moved"
        elif new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is passed in another way"
        if default not in (REQUIRED, new_default):
            yield f"{name} has lost its default {default}"
    for name, (_, kind, default) in now.items():
        if default == REQUIRED and not kind.startswith("VAR"):
            yield f"{name} is new and required"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        found = sorted(interface(Path(folder)).items())
    print("{\n" + ",\n".join(json.dumps(dict([item]))[1:-1] for item in found) + "\n}")
