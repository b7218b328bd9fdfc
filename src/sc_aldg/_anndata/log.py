"""Report what a tool does through scanpy's logging, so that `sc.settings.verbosity` applies as to scanpy's tools."""

import sys

from anndata import AnnData

from .._messages import listing
from .select.selection import Selection
from .store.writer import Draft


class Log:
    """The log of one call of a tool, from its start to the writing of its results."""

    def __init__(self, work: str) -> None:
        """Log "computing <work>", and note the time."""
        # Importing scanpy takes seconds. If the user has not imported it, they cannot have raised its verbosity either.
        scanpy = sys.modules.get("scanpy")
        self._logging = getattr(scanpy, "logging", None)
        self._start_time = None
        if self._logging is not None:
            self._start_time = self._logging.info(f"computing {work}")

    def note(self, message: str) -> None:
        """Log a message, indented under the first line."""
        if self._logging is not None:
            self._logging.info(f"    {message}")

    def note_foreign(self, selection: Selection) -> None:
        """Log the groups from which other cells' RNA is removed, if there are any."""
        groups = [group.name for group in selection.kept_groups if selection.removes_foreign_from(group.name)]
        if groups:
            self.note(f"without other cells' RNA in {listing(groups)}, as `sc_aldg.pp.foreign_genes` found it")

    def finish(self, draft: Draft, copy: bool) -> AnnData | None:
        """Write the draft's results, log where they are, and return the copy of the AnnData if `copy` asks for one."""
        adata_copy = draft.commit(copy)
        if self._logging is not None:
            self._logging.info("    finished", time=self._start_time, deep=_describe_entries(draft))
        return adata_copy


def _describe_entries(draft: Draft) -> str:
    """Return the text that lists what a draft added, with a line for each slot of the AnnData."""
    names_by_slot: dict[str, list[str]] = {}
    for path in [*draft.entries, f"uns/{draft.key}"]:
        slot, name = path.split("/", 1)
        names_by_slot.setdefault(slot, []).append(repr(name))

    lines = ["added"]
    for slot, names in names_by_slot.items():
        lines.append(f"    .{slot}: {', '.join(names)}")
    return "\n".join(lines)
