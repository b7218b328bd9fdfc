"""What is built on the scores of a sample: tests, modules and cell networks, on plain arrays."""
