"""Finding, scoring, projecting and testing modules."""
