"""Solvers in a child process, which can be killed at the time limit, or use a second core."""
