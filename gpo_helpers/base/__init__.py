"""Checks of input, matrices, threads, memory and progress: what every other folder uses."""
