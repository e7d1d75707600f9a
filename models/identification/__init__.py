"""System identification: from a recorded log to a model file."""
