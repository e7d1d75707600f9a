"""Reading and writing the proof file, which docs/proof-format.md describes."""
