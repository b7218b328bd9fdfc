"""Gene sets and orthologues in the forms that people have them."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

from sc_aldg import AldgWarning
from sc_aldg._anndata.select.gene_sets import match_modules, match_terms

GENES = ["Mpo", "Elane", "Ctsg", "Car1", "Car2", "Hba-a1", "Hba-a2", "Pisd", "PISD"]
SETS = {"granule": ["Mpo", "Elane", "Ctsg"], "red cell": ["Car1", "Car2"]}
LONG = pd.DataFrame([(name, gene) for name, genes in SETS.items() for gene in genes], columns=["source", "target"])
GMT = "granule\thttp://example.org\tMpo\tElane\tCtsg\nred cell\t\tCar1\tCar2\n"


def data(genes=GENES):
    return AnnData(np.zeros((1, len(genes))), var=pd.DataFrame(index=genes))


def matched(sets, gene_map=None):
    """Return each set's genes, and check that `modules` and `terms` agree on them."""
    modules = match_modules(data(), sets, gene_map, None, min_size=2).modules
    found = {module.name: [GENES[gene] for gene in module.genes] for module in modules}
    terms = match_terms(data(), sets, gene_map, None)
    for name, is_member in zip(terms.names, terms.is_member.toarray().T, strict=True):
        assert set(np.array(GENES)[is_member > 0]) == set(found[name])
    return found


FORMS = {
    "dict": SETS,
    "padded dict": {"granule": SETS["granule"], "red cell": ["Car1", "Car2", np.nan]},
    "Series of lists": pd.Series(SETS),
    "decoupler": LONG,
    "some weights": LONG.assign(weight=[1, 2, 0, np.nan, np.nan]),
    "nullable weights": LONG.assign(weight=pd.array([1, 2, 0, None, None], "Int64")),
    "a falling gene": pd.concat([LONG, pd.DataFrame({"source": ["granule"], "target": "Car1", "weight": -1})]),
    "categories": LONG.astype("category").assign(weight=1),
    "hdWGCNA": pd.DataFrame({"gene_name": [*LONG["target"], "Pisd"], "module": [*LONG["source"], "grey"]}),
    "Hotspot": pd.DataFrame({"Module": [*LONG["source"], -1]}, [*LONG["target"], "Pisd"]),
    "each gene's module": pd.Series([*LONG["source"], -1.0, None], [*LONG["target"], "Pisd", "PISD"]),
    "MSigDB": LONG.set_axis(["geneset", "genesymbol"], axis=1),
    "capitals and spaces": LONG.assign(target=" " + LONG["target"].str.upper() + "\N{NO-BREAK SPACE}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_sets(form):
    assert matched(FORMS[form]) == SETS


@pytest.mark.parametrize(
    "content",
    [
        GMT.encode(),
        GMT.replace("\n", "\t\t\r\n\r\n").encode("utf-8-sig"),
        GMT.replace("\n", "\r").encode("utf-16"),
        GMT.replace("http", "caf\N{LATIN SMALL LETTER E WITH ACUTE}").encode("cp1252"),
        GMT.replace("red cell", '"red cell"').encode(),
        GMT.replace("Mpo", "Mpo,1.0\tCar1,-1.0").encode(),
        gzip.compress(GMT.encode()),
    ],
    ids=["plain", "Windows", "UTF-16", "cp1252", "quoted", "Enrichr", "gzip"],
)
def test_a_gmt_file(tmp_path, content):
    (tmp_path / "sets.gmt").write_bytes(content)
    assert matched(tmp_path / "sets.gmt") == matched(str(tmp_path / "sets.gmt")) == SETS


def test_a_zipped_gmt_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "sets.gmt.zip", "w") as archive:
        archive.writestr("sets.gmt", GMT)
    assert matched(tmp_path / "sets.gmt.zip") == SETS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GMT.replace("\t", ","), "Line 1 of 'sets.gmt' has no tabs"),
        (LONG.to_csv(sep="\t", index=False), "no GMT"),
        ("", "no GMT"),
        (GMT.replace("red cell", ""), "line 2 of .* has no name"),
    ],
)
def test_a_file_of_another_kind_is_refused(tmp_path, text, message):
    (tmp_path / "sets.gmt").write_text(text)
    with pytest.raises(ValueError, match=message):
        matched(tmp_path / "sets.gmt")


@pytest.mark.parametrize(
    ("sets", "error", "message"),
    [
        ("hallmark", FileNotFoundError, "path of a GMT file"),
        (LONG.set_axis(["a", "b"], axis=1), TypeError, "has the columns 'a', 'b'"),
        ({"grey": GENES}, ValueError, "holds no set"),
    ],
)
def test_what_is_no_gene_set_is_refused(sets, error, message):
    with pytest.raises(error, match=message):
        matched(sets)


PAIRS = [("CA1", "Car1"), ("CA1", "Gm1"), ("CA2", "Car2"), ("CA2", None), ("HBA1", "Hba-a1"), ("HBA1", "Hba-a2")]
PAIRS += [("MPO", np.nan), ("ELANE", ""), (None, "Ctsg")]
MAPS = {
    "Series": pd.Series([mouse for _, mouse in PAIRS], [human for human, _ in PAIRS]),
    "table": pd.DataFrame(PAIRS),
    "reversed table": pd.DataFrame(PAIRS)[[1, 0]],
    "dict": {"CA1": ["Gm1", "Car1"], "ca2": "CAR2", "HBA1": ("Hba-a1", "Hba-a2"), "MPO": None},
}


@pytest.mark.parametrize("form", MAPS)
def test_a_gene_stands_for_all_its_partners_or_else_for_itself(form):
    found = matched({"set": ["CA1", "CA2", "HBA1", "MPO", "ELANE"]}, MAPS[form])
    assert found == {"set": ["Car1", "Car2", "Hba-a1", "Hba-a2", "Mpo", "Elane"]}


def test_letter_case_decides_only_between_genes_that_differ_in_nothing_else():
    found = match_modules(data(), {"set": ["PISD", "pisd", "mpo"]}, None, None, min_size=2)
    assert found.modules[0].genes.tolist() == [8, 0]
    assert found.missing == [["pisd"]]


def test_a_set_of_falling_genes_is_reported():
    with pytest.warns(AldgWarning, match="left out: 'red cell'"):
        match_modules(data(), LONG.assign(weight=[1, 1, 1, -1, -1]), None, None, min_size=2)


def test_few_matches_are_counted_unless_the_data_is_a_small_panel():
    sets = {"set": ["Mpo", "Elane", *(f"ENSG{number}" for number in range(98))]}
    many_genes = data(GENES + [f"Gm{number}" for number in range(100)])
    with pytest.warns(AldgWarning, match="Only 2 of the 100 genes of `terms`.*'ENSG0'.*gene_map"):
        match_terms(many_genes, sets, None, None)
    with pytest.warns(AldgWarning, match="Only 2 of the 100 genes of `modules`"):
        match_modules(many_genes, sets, None, None, min_size=2)
    assert match_terms(data(), sets, None, None).is_member.nnz == 2
