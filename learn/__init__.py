"""Training and evaluating the three agents."""
