"""Attacks as users get them: confirmed, written to files, and told apart."""
