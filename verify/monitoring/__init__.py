"""Statistical tests of a model's assumptions on a recorded log."""
