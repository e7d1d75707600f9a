"""Native solvers in a child process, which can be killed at the time limit."""
