"""The search for a proof through the alarm, or for a run that does not recover."""
