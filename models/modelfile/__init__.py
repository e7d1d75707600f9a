"""The model file: its tables, reading them into a `Model`, and saving one."""
