"""Reading users' files within limits, and writing ours atomically."""
