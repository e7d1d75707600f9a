"""Structural analysis: hidden modes, invariant zeros and the loop's graph."""
