"""All that knows AnnData. Every tool takes the same way through it, of which `pp.informative_genes` is a short example:

1. `opening.open_groups` returns a `Selection` of checked cells and genes, and `opening.with_counts` finds their counts.
   For a step on a stored run, `reopen.py` does both.
2. `Selection.map` hands a plain function each group's `GroupData`, which reads the group's arrays.
3. `Selection.report` warns of what the checks find.
4. `store.run.start_record` begins the record, and a `store.writer.Draft` writes all the results or none.
"""
