"""The defender's half of the block diagram as C99, and the recordings that test it."""
