"""Which runs start when, with a stand-in for the notebooks."""

import threading
from dataclasses import replace

import pytest

from gpo_helpers.cli import costs, plan, results, schedule

PATIENCE = 60  # seconds before a test gives up on another thread


@pytest.fixture
def batch(tmp_path, monkeypatch):
    """Run notebooks of given (seconds, GB). Returns what is under way before each one ends."""
    [template] = plan.runs(["kdv"], "quick", [], [], tmp_path)

    def carry_out(sizes, cores, free_gb, jobs=None):
        runs = [replace(template, name=name, label=name) for name in sizes]
        for run, (seconds, gb) in zip(runs, sizes.values(), strict=True):
            results.begin(run)
            results.save(run, "finished", seconds=seconds, peak_memory_mb=1000 * gb)
        may_end = {name: threading.Event() for name in sizes}
        under_way, seen, shares = [], [], set()

        class Pool(schedule.ThreadPool):
            def apply_async(self, function, arguments):
                under_way.append(arguments[0].name)
                return super().apply_async(function, arguments)

        class Queue(schedule.SimpleQueue):
            def get(self):  # the scheduler has started all that it can: end the oldest
                seen.append("".join(under_way))
                may_end[under_way.pop(0)].set()
                return super().get(timeout=PATIENCE)

        def launch(run, threads, bar):
            shares.add(threads)
            assert may_end[run.name].wait(PATIENCE)
            return run

        stand_ins = {"ThreadPool": Pool, "SimpleQueue": Queue, "launch": launch}
        stand_ins |= {"cores": lambda: cores, "free_memory": lambda: free_gb * 1e9}
        for name, stand_in in stand_ins.items():
            monkeypatch.setattr(schedule, name, stand_in)
        assert sorted(run.name for run in schedule.locally(runs, jobs)) == sorted(sizes)
        return seen, shares

    return carry_out


SIZES = {"a": (10, 1), "b": (40, 6), "c": (30, 6), "d": (20, 1)}


@pytest.mark.parametrize(
    ("cores", "free_gb", "jobs", "together", "threads"),
    [
        (2, 64, None, ["bc", "cd", "da", "a"], 1),
        (8, 64, None, ["bcda", "cda", "da", "a"], 2),
        (2, 8, None, ["bd", "dc", "ca", "a"], 1),
        (8, 0.5, None, ["b", "c", "d", "a"], None),
        (6, 0.5, 3, ["bcd", "cda", "da", "a"], 2),
        (8, 64, 1, ["a", "b", "c", "d"], None),
    ],
    ids=["cores", "plenty", "memory", "nothing fits", "told", "one job"],
)
def test_the_longest_that_fit_start_first(batch, cores, free_gb, jobs, together, threads):
    assert batch(SIZES, cores, free_gb, jobs) == (together, {threads})


def test_other_settings_are_not_expected_to_cost_what_the_last_did(tmp_path):
    [quick] = plan.runs(["wave"], "quick", [], [], tmp_path)
    [paper] = plan.runs(["wave"], "paper", [], [], tmp_path)
    results.begin(quick)
    results.save(quick, "finished", seconds=1, peak_memory_mb=100)
    assert costs.expected(quick).memory_mb < 1000 < 6000 < costs.expected(paper).memory_mb
