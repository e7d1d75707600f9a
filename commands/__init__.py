"""The commands. Each imports the code that it calls only when it runs."""
