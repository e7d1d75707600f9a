"""The loop in doubles: single steps, whole runs, recorded logs, and the agents' arena."""
