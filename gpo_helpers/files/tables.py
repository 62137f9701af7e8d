"""Which rows and columns of a table are states, which are times, and which only label them."""

import re
import warnings
from fnmatch import fnmatchcase

import numpy as np

from gpo_helpers.files.arrays import Variable
from gpo_helpers.files.formats.text import Table
from gpo_helpers.files.names import COUNTER, DIAGNOSTIC, SPACE, TIME, listing, lookup, means

EVEN = 0.02  # spread of the steps, over their mean, that rounding leaves in even coordinates
JUMP = 5  # coordinates differ from the next row this many times more than rows of data do
STAMP = re.compile(r"(?i)\bt(?:ime)?\s*=\s*([+-]?[\d.]+(?:e[+-]?\d+)?)")  # u @ t=0.1

Reading = tuple[Variable, np.ndarray | None]  # the states, and the times if the table has them


def interpret(
    table: Table,
    states: list[str] | None,
    time: str | np.ndarray | float | None,
    time_axis: int | None,
    header: bool | None,
    index: bool | None,
) -> Reading:
    """`time` is a column's name, the user's own times or step, or None if it must be found."""
    values, names, faults = table.values, table.names, table.faults
    if min(values.shape) < 2:
        raise ValueError("The table has one row or column of numbers, but needs two or more.")
    if np.isnan(values[:, 0]).all() and not names:  # a name before each row
        faults = {(j - 1, i): fault for (i, j), fault in faults.items() if j}
        turned = Table(values[:, 1:].T, table.labels, [], faults)
        axis = None if time_axis is None else 1 - time_axis
        variable, t = interpret(turned, states, time, axis, False, False)
        axis = None if variable.time_axis is None else 1 - variable.time_axis
        return Variable.of(variable.whole().T, axis), t

    corner = table.labels[0] if table.labels and np.isnan(values[0, 0]) else None
    if header is None and not names:
        header = _has_header(values, corner)
    top, last_line = None, table.heading.rpartition("\n")[2]
    if header and not names:
        top, values = values[0], values[1:]
        faults = {(i - 1, j): fault for (i, j), fault in faults.items() if i}
    elif len(stamps := STAMP.findall(last_line)) > max(values.shape[1] - 4, 2) and not any(
        means(TIME, name) for name in names or []
    ):
        _require_numbers(faults, range(values.shape[1]))  # up to three coordinates come first
        return Variable.of(values[:, -len(stamps) :], 1), np.array(stamps, float)
    corner = corner if header else None  # or else it is a damaged cell
    named = names is not None or corner is not None
    names = names or [corner or "column 1", *(f"column {j + 1}" for j in range(1, values.shape[1]))]

    first, clock = values[:, 0], None
    if isinstance(time, str):
        clock = _column("time", time, names)
    elif time_axis != 1:
        clocks = [j for j, name in enumerate(names) if means(TIME, name)]
        if len(clocks) > 1:  # t beside T, a temperature
            clocks = [j for j in clocks if rises(values[:, j])] or clocks
        if len(clocks) > 1:
            found = listing([repr(names[j]) for j in clocks])
            raise ValueError(f"The columns {found} could each be the times. Name one with time=.")
        clock = clocks[0] if clocks else None
    if index is None and (corner is not None or (means(COUNTER, names[0]) and _even(first))):
        index = not states or 0 not in _columns(states, names)
    columns = _columns(states, names) if states else _all_columns(table, names, bool(index))
    _require_numbers(faults, [*columns, *([] if clock is None else [clock])])

    coordinates = _stands_apart(values.T) or (means(SPACE, names[0]) and rises(first))
    if clock is not None:
        t, time_axis = values[:, clock], 0
        columns = [j for j in columns if j != clock]
        if not states:
            columns = _without_bookkeeping(columns, names, values)
    elif time is not None:
        t = None
        given = np.shape(time) == first.shape and np.allclose(first, time, 1e-5, 0)
        if index is None and not states and (given or coordinates):
            if not given:
                raise ValueError(
                    "The first column rises like times or coordinates. Pass index=True to leave "
                    "it out of the states, or index=False to keep it."
                )
            columns, time_axis = columns[1:], 0
    else:
        time_axis = _time_edge(values, top, names if named else None, time_axis, index)
        t = first if time_axis == 0 else top
        if time_axis == 0 and named and corner is None and not index:
            message = f"Took the column {names[0]!r} for the times. Pass time= to confirm."
            warnings.warn(message, stacklevel=3)
        if time_axis == 0 or index or (index is None and not states and coordinates):
            columns = [j for j in columns if j]
        if time_axis == 1 and t is not None:
            t = t[columns]
    return Variable.of(values[:, columns], time_axis), t


def is_one_snapshot(table: Table, time: str | np.ndarray | float | None) -> bool:
    """Whether one of several tables is a single snapshot, and not a part of a run."""
    if (clock := _clock(table, time)) is not None:
        return np.ptp(table.values[:, clock].real) == 0
    stamps = STAMP.findall(table.heading)
    return len(stamps) == 1 or (not stamps and (time is not None or min(table.values.shape) == 1))


def one_snapshot(
    table: Table,
    states: list[str] | None,
    time: str | np.ndarray | float | None,
    index: bool | None,
) -> Reading:
    """Named columns are fields, one after another. A matrix without names is a field on a grid."""
    values, clock = table.values, _clock(table, time)
    names = table.names or [f"column {j + 1}" for j in range(values.shape[1])]
    columns = _columns(states, names) if states else _all_columns(table, names, bool(index))
    if not states:
        labels = [j for j in columns if len(values) > 1 and means(SPACE, names[j])]
        columns = _without_bookkeeping([j for j in columns if j not in labels], names, values)
        bare = not table.names and len(names) > 1 and len(values) > 3
        if index is None and bare and _even(values[:, 0]):
            raise ValueError(
                "The first column rises like coordinates or times. Pass index=True to leave it "
                "out of the snapshot, index=False to keep it, or time='column 1'."
            )
    columns = [j for j in columns if j != clock]
    _require_numbers(table.faults, columns)
    field = values[:, columns].T.ravel() if table.names or states else values[:, columns]
    stamps = STAMP.findall(table.heading) if clock is None else values[:1, clock].real
    return Variable.of(field), np.array(stamps, float) if len(stamps) else None


def _clock(table: Table, time: str | np.ndarray | float | None) -> int | None:
    """The column that is named as the time of one of several tables."""
    names = table.names or [""] * table.values.shape[1]
    if isinstance(time, str):
        return _column("time", time, names)
    return next((j for j, name in enumerate(names) if name != "T" and means(TIME, name)), None)


def rises(line: np.ndarray) -> bool:
    return len(line) > 1 and not line.imag.any() and bool((np.diff(line.real) > 0).all())


def _rises_but_for_restarts(line: np.ndarray, rows: np.ndarray) -> bool:
    """A restart may write rows again, and then goes on."""
    if rises(line):
        return True
    new = np.sort(np.unique(np.column_stack([line, rows]), axis=0, return_index=True)[1])
    return rises(line[new]) and (new[-1] == len(line) - 1 or line[-1] == line[-2])


def _even(line: np.ndarray) -> bool:
    return rises(line) and np.ptp(np.diff(line.real)) <= EVEN * np.diff(line.real).mean()


def _stands_apart(rows: np.ndarray) -> bool:
    """Whether the first row rises, as coordinates do, and is unlike the rows that follow."""
    if len(rows) < 3 or rows.shape[1] < 4 or not rises(rows[0]):
        return False
    first, second = np.abs(np.diff(rows[:3], axis=0)).max(axis=1)
    return first > JUMP * second or (_even(rows[0]) and not _even(rows[1]))


def _has_header(values: np.ndarray, corner: str | None) -> bool:
    """Whether a first row of numbers holds coordinates or times."""
    if corner is not None:
        return rises(values[0, 1:]) or rises(-values[0, 1:]) or means(TIME, corner)
    if not _stands_apart(values[:, 1:]):
        return False
    if rises(values[0]) and not rises(values[1:, 0]):
        return True
    raise ValueError(
        "The first row rises like coordinates or times, unlike the rows below it. Pass "
        "header=True if it labels the columns, or header=False if it is data."
    )


def _time_edge(
    values: np.ndarray,
    top: np.ndarray | None,
    names: list[str] | None,
    axis: int | None,
    index: bool | None,
) -> int:
    """0 if the first column holds the times, and 1 if the first row does."""
    first, name = values[:, 0], names[0] if names else ""
    down = index is not False and _rises_but_for_restarts(first, values)
    across = top is not None and _rises_but_for_restarts(top[1:], values.T[1:])
    if axis == 1 and top is not None:
        return 1
    if axis == 0 and index:
        return 0
    if means(SPACE, name):
        down = False
    if down and across and axis is None:
        raise ValueError(
            "Both the first column and the first row rise. Pass time_axis=0 if the column holds "
            "the times, or time_axis=1 if the row does."
        )
    if across and axis is None:
        return 1
    if down and axis != 1:
        gaps = np.abs(np.diff(values[:, :3], axis=1)).max(axis=0)
        like_data = len(gaps) > 1 and gaps[0] < min(JUMP * gaps[1], np.ptp(first.real) / JUMP)
        like_data |= bool(names and len({re.sub(r"\d+", "", n) for n in names[:2]}) == 1)  # u0, u1
        counts = bool(name and means(COUNTER, name)) or _stands_apart(values.T[1:])
        if not (like_data or counts or first[0].real < 0) or (index and not name):
            return 0
        raise ValueError(
            "The first column rises, but could as well be a grid, a counter or a state. If it "
            "holds the times, pass time='column 1'. Otherwise name their column with time=, or "
            "give the times as time= or their step as dt=."
        )
    row = int(np.argmax(np.diff(first.real) <= 0))
    cause = f" (the first column goes from {first[row]:g} to {first[row + 1]:g} in row {row + 2})"
    raise ValueError(
        f"The table, of {len(values)} rows and {values.shape[1]} columns, has no rising times"
        f"{'' if rises(first) else cause}. Name their column with time=, or give the times as "
        "time= or their step as dt=."
    )


def _column(argument: str, name: str, names: list[str]) -> int:
    """A column by its name, or as "column 3", counting from 1."""
    if (number := re.fullmatch(r"column (\d+)", name)) and 0 < int(number[1]) <= len(names):
        return int(number[1]) - 1
    try:
        return names.index(lookup(argument, name, names))
    except ValueError as error:
        raise ValueError(f"{error} The columns are {listing(names)}.") from None


def _columns(states: list[str], names: list[str]) -> list[int]:
    """Columns by their names, or by patterns such as "u*"."""
    columns = []
    for pattern in states:
        matches = [j for j, name in enumerate(names) if fnmatchcase(name.lower(), pattern.lower())]
        columns += matches if "*" in pattern and matches else [_column("states", pattern, names)]
    return columns


def _all_columns(table: Table, names: list[str], index: bool) -> list[int]:
    """Every column but the index and those of remarks."""
    if remarks := [j for j in table.remarks if j >= index]:
        left_out = listing([repr(names[j]) for j in remarks])
        warnings.warn(f"Left out {left_out}, which holds words and no numbers.", stacklevel=2)
    return [j for j in range(index, len(names)) if j not in remarks]


def _without_bookkeeping(columns: list[int], names: list[str], values: np.ndarray) -> list[int]:
    if extra := [repr(names[j]) for j in columns if means(DIAGNOSTIC, names[j])]:
        raise ValueError(
            f"Beside the times there is {listing(extra)}, which may not be a state. Choose from "
            f"the columns {listing(names)} with states=, by a list or a pattern such as 'u*'."
        )
    return [j for j in columns if not (means(COUNTER, names[j]) and _even(values[:, j]))]


def _require_numbers(faults: dict[tuple[int, int], str], columns: range | list[int]) -> None:
    used = set(columns)
    if bad := [place for place in faults if place[1] in used]:
        raise ValueError(
            f"{faults[min(bad)]}, but must be a finite number, with the same decimal mark as the "
            "others. Repair or delete that row, or choose other columns with states=."
        )
