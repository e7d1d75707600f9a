"""Loops whose plant is known only to within ranges: prove by cells, and attack at points."""
