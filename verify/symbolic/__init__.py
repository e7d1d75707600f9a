"""The loop as pysmt formulas, which define every question."""
