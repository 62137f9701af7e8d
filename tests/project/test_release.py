"""A program that was written for a release keeps working."""

import json
from pathlib import Path

import pytest
from interface import arguments, interface, losses

RELEASES = sorted((Path(__file__).parents[1] / "fixtures").glob("interface_*.json"))
# Changes of a default that alter no result.
HARMLESS = {"gpo run --jobs was takes None, default 1, and is takes None, default None"}


def test_nothing_that_was_released_is_lost(tmp_path):
    current = interface(tmp_path)
    assert RELEASES
    for path in RELEASES:
        lost = set(losses(json.loads(path.read_bytes()), current))
        assert sorted(lost - HARMLESS) == [], path.name


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        (lambda a, b=1, *, d=3, c=2: 0, []),
        (lambda a=0, b=1, c=2, **more: 0, []),
        (lambda x, b=1, *, c=2: 0, ["f: a is gone", "f: x is new and required"]),
        (lambda a, d=3, b=1, *, c=2: 0, ["f: b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["f: b is passed in another way"]),
        (lambda a, /, b=1, *, c=2: 0, ["f: a is passed in another way"]),
        (lambda a, b=1, *, c=3: 0, ["f: c has lost its default 2"]),
        (lambda a, b, *, c=2: 0, ["f: b has lost its default 1"]),
    ],
)
def test_a_changed_signature_is_caught(now, expected):
    released = {"f": arguments(lambda a, b=1, *, c=2: 0)}
    assert list(losses(released, {"f": arguments(now)})) == expected


def test_a_lost_name_and_a_changed_setting_are_caught():
    assert list(losses({"a": None, "n": "1"}, {"n": "2"})) == ["a is gone", "n was 1, and is 2"]
