"""Refuse too large a run, and find what may mislead. A check returns findings, and `Selection.report` warns of them."""
