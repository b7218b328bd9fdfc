"""Say what ran, as scanpy's tools do, when `sc.settings.verbosity` asks for it."""

import sys

from anndata import AnnData

from .store.writer import Draft


class Log:
    def __init__(self, work: str) -> None:
        # Until scanpy is imported nobody can have raised its verbosity, and importing it takes seconds
        self._logging = getattr(sys.modules.get("scanpy"), "logging", None)
        self._start = self._logging.info(f"computing {work}") if self._logging else None

    def note(self, message: str) -> None:
        if self._logging:
            self._logging.info(f"    {message}")

    def finish(self, draft: Draft, copy: bool) -> AnnData | None:
        """Write the results, and say where."""
        result = draft.commit(copy)
        if self._logging:
            slots: dict[str, list[str]] = {}
            for entry in (*draft.entries, f"uns/{draft.key}"):
                slot, name = entry.split("/", 1)
                slots.setdefault(slot, []).append(repr(name))
            added = "".join(f"\n    .{slot}: {', '.join(names)}" for slot, names in slots.items())
            self._logging.info("    finished", time=self._start, deep=f"added{added}")
        return result
