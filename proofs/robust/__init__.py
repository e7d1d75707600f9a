"""Plants that are known only to within ranges of their parameters."""
