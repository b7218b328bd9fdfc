"""Report what a tool does through scanpy's logging, so that `sc.settings.verbosity` applies as to scanpy's tools."""

import sys
from typing import Any

from tqdm import tqdm

from .._messages import listing
from .select.selection import Selection


class Log:
    """The log of one call of a tool."""

    def __init__(self, work: str, selection: Selection) -> None:
        """Log "computing <work>" and the groups from which other cells' RNA is removed, and note the time."""
        # Importing scanpy takes seconds. If the user has not imported it, they cannot have raised its verbosity either.
        self._scanpy: Any = sys.modules.get("scanpy")
        self._start_time = None
        if self._scanpy is not None:
            self._start_time = self._scanpy.logging.info(f"computing {work}")
        cleaned = [name for name in selection.names if selection.removes_foreign_from(name)]
        if cleaned:
            self.note(f"without other cells' RNA in {listing(cleaned)}, as `sc_aldg.pp.foreign_genes` found it")

    def note(self, message: str) -> None:
        """Log a message, indented under the first line."""
        if self._scanpy is not None:
            self._scanpy.logging.info(f"    {message}")

    def tell(self, message: str) -> None:
        """Log a line that is no warning, and that the user is to see at scanpy's default verbosity too."""
        self.note(message)
        if self._scanpy is None or self._scanpy.settings.verbosity.name == "warning":
            tqdm.write(f"sc_aldg: {message}", file=sys.stderr)

    def finish(self, paths: list[str]) -> None:
        """Log the end of the call, and the entries of the AnnData that it wrote, as paths such as "varp/aldg"."""
        names_by_slot: dict[str, list[str]] = {}
        for path in paths:
            slot, name = path.split("/", 1)
            names_by_slot.setdefault(slot, []).append(repr(name))
        lines = [f"    .{slot}: {', '.join(names)}" for slot, names in names_by_slot.items()]
        if self._scanpy is not None:
            self._scanpy.logging.info("    finished", time=self._start_time, deep="\n".join(["added", *lines]))
