"""All that knows AnnData: select, read, check, store and reopen."""
