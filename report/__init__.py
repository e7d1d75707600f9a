"""Results for people: terminal text and progress."""
