"""How many threads a call on an AnnData gets."""

import sys
from typing import Any


def threads(n_jobs: int | None, client: Any = None) -> int | None:
    """The call's own `n_jobs`, else scanpy's if the user has changed it, else None for every core."""
    settings = getattr(sys.modules.get("scanpy"), "settings", None)
    if n_jobs is not None or client is not None or settings is None:
        return n_jobs
    return int(settings.n_jobs) if settings.n_jobs != _default_jobs(settings) else None


def _default_jobs(settings: Any) -> int:
    """It was 1 until scanpy's settings became a model with declared defaults."""
    field = getattr(type(settings), "model_fields", {}).get("n_jobs")
    return 1 if field is None else int(field.get_default(call_default_factory=True))
