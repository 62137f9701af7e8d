"""Accuracy beside `opinf`. Run `python -m benchmarks.accuracy`; docs/accuracy.md has the method."""
