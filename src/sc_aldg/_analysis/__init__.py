"""What is built on the scores of a group: tests, modules and cell networks, on plain arrays."""
