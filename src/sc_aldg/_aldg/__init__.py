"""The paper: the measures, their significance, and cell networks."""
