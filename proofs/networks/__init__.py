"""Networks in exact numbers, their enclosures, and covers of a detector policy."""
