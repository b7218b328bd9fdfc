"""Finding, scoring, projecting and testing modules, on plain arrays. docs/reference/modules.md has the methods.

- `on_network` and `on_scores` part a group's genes into modules, which `module` lists.
- `cell_scores` gives a module a number in every cell.
- `cohesion` and `preservation` say in which groups it holds.
- `foreign` and `enrichment` say what it is.
- `activity` says how high it is in each sample, and `changes` tests whether a condition changes it.
"""
