"""All that knows AnnData. Every tool takes the same way through it:

1. `opening.open_groups`, or `reopen.reopen_groups` for a stored run, returns a `Selection` of checked cells and genes.
2. `Selection.map` hands a plain function each group's `GroupData`, which reads the group's arrays.
3. `Selection.report` warns of what the checks find, and a `store.writer.Draft` writes all the results or none.
"""
