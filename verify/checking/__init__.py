"""What `check` adds to the checker: the comparison with a model, and `--require`."""
