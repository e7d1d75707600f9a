"""Claims that go through the alarm: what the guard does then, and the rules that decide them."""
