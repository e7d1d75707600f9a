"""One module for each command, from a model to a frozen result."""
