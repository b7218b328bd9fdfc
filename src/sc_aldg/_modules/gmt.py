"""Read a GMT file, as MSigDB, Enrichr and Reactome hand gene sets out.

A line has a set's name, a description and then its genes, with tabs between them.
"""

import codecs
import csv
import gzip
import io
import os
import re
import zipfile
from pathlib import Path

_GENE_WITH_WEIGHT = re.compile(r"(.+),(-?[\d.]+)")  # Enrichr writes some genes as "CD74,1.0"
_LINE_END = re.compile(r"\r\n|\r|\n")


def read_gmt(path: str | os.PathLike[str], argument: str) -> list[tuple[str, list[str]]]:
    """Return each line's name and genes. The file may be gzipped or zipped. `argument` names the path in errors."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(
            f"`{argument}` is taken for the path of a GMT file, and {str(file)!r} is no file. Check the path, or pass "
            "a dict of gene lists."
        )

    text = _read_text(file).replace("\N{NO-BREAK SPACE}", " ")
    gene_sets = []
    for number, line in enumerate(_LINE_END.split(text), start=1):
        if not line.strip() or line.startswith("#"):
            continue
        # One line at a time, so that a stray quotation mark cannot swallow the next
        fields = next(csv.reader([line], delimiter="\t"))
        if len(fields) < 2:
            raise ValueError(
                f"Line {number} of {file.name!r} has no tabs: {line[:60]!r}. A GMT file has a line for each set, with "
                "its name, a description and its genes, parted by tabs. Read any other table with pandas first."
            )
        name, _description, *genes = fields
        if not name.strip():
            raise ValueError(
                f"The set in line {number} of {file.name!r} has no name. Give it one, before the first tab."
            )
        gene_sets.append((name, [_without_weight(gene) for gene in genes]))

    if not any(sum(bool(gene.strip()) for gene in genes) > 1 for _, genes in gene_sets):
        raise ValueError(
            f"No line of {file.name!r} has a name, a description and two genes, so it is no GMT file. Read a table "
            "with a row for each gene with pandas, and pass that."
        )
    return gene_sets


def _without_weight(gene: str) -> str:
    """Return a gene's name, or an empty one if it has a negative weight, as for the rows of a table."""
    match = _GENE_WITH_WEIGHT.fullmatch(gene.strip())
    if match is None:
        return gene
    name, weight = match.groups()
    return "" if weight.startswith("-") else name


def _read_text(file: Path) -> str:
    """Return a file's text, unpacked, in any of the encodings that editors and spreadsheets save."""
    content = file.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    elif content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        names = [name for name in archive.namelist() if name.lower().endswith(".gmt") and "__MACOSX" not in name]
        if len(names) != 1:
            raise ValueError(f"{file.name!r} is an archive with {len(names)} GMT files. Unpack it, and pass one.")
        content = archive.read(names[0])

    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
