"""The keys and the stored format, which docs/reference/storage.md describes."""
