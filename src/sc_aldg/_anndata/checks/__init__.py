"""Refuse too large a run, and warn of input that will mislead."""
