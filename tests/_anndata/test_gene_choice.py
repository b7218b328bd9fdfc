"""Masks, symbols and published lists."""

import numpy as np
import pandas as pd
import pytest

from sc_aldg import AldgWarning, get, pl, tl


def chosen(adata, **settings):
    return list(get.matrix(tl.coexpression(adata, copy=True, **settings)).columns)


def test_a_series_is_aligned_by_its_index(adata):
    mask = pd.Series(np.arange(9) < 3, adata.var_names)
    adata.var["symbol"] = list("abcdefghi")
    for form in (mask[::-1], mask[mask], mask.reset_index(drop=True), mask.reset_index(drop=True)[::-1]):
        assert chosen(adata, mask_var=form) == ["g0", "g1", "g2"]
    assert chosen(adata, mask_var=pd.Series(True, ["e", "b"]), gene_symbols="symbol") == ["b", "e"]
    with pytest.raises(ValueError, match="to_numpy"):
        chosen(adata, mask_var=mask.set_axis(list("abcdefghi")))


@pytest.mark.parametrize(
    "mask",
    [
        [1, 1, 1, 0, 0, 0, 0, 0, 0],
        [1.0, 1.0, 1.0, 0, np.nan, 0, 0, 0, 0],
        pd.array([True] * 3 + [None, False] * 3),
        pd.Categorical(["True"] * 3 + ["False", None] * 3),
        [True] * 3 + [np.nan] * 6,
    ],
)
def test_masks_of_numbers_and_with_gaps(adata, mask):
    assert chosen(adata, mask_var=mask) == ["g0", "g1", "g2"]
    adata.var["highly_variable"] = mask
    assert chosen(adata) == ["g0", "g1", "g2"]


def test_other_numbers_are_no_mask(adata):
    with pytest.raises(ValueError, match="1 or 0"):
        chosen(adata, mask_var=np.arange(9))


def test_a_symbol_gets_the_hint(adata):
    adata.var["feature_name"] = pd.Categorical(list("abcdefghi"))
    tl.coexpression(adata)
    for call in (
        lambda: tl.coexpression(adata, genes=["a", "b"]),
        lambda: tl.cell_networks(adata, anchors="a"),
        lambda: get.network(adata, genes="a"),
        lambda: pl.gene_pairs(adata, ("a", "b")),
    ):
        with pytest.raises(KeyError, match='gene_symbols="feature_name"'):
            call()


def test_twin_symbols_can_be_told_apart(adata):
    adata.var["symbol"] = pd.Categorical(list("aabcdefgh"))
    tl.coexpression(adata, gene_symbols="symbol")
    twins = {"a (g0)", "a (g1)"}
    assert twins <= set(get.matrix(adata)) and twins <= set(get.graph(adata, network=True))
    assert get.edges(adata, genes="g1").equals(get.edges(adata, genes="a (g1)"))
    assert pl.gene_pairs(adata, ("a (g0)", "g1"), show=False).get_xlabel() == "a (g0)"
    with pytest.raises(ValueError, match=r"Choose from 'a \(g0\)', 'a \(g1\)'"):
        get.edges(adata, genes="a")


def test_a_raw_that_keeps_its_names_in_a_column(adata):
    expected = get.matrix(tl.coexpression(adata, copy=True))
    raw = adata[:, ::-1].copy()
    raw.var = pd.DataFrame({"_index": list(raw.var_names)}, [str(j) for j in range(9)])
    adata.raw, adata.X = raw, 0 * adata.X
    assert get.matrix(tl.coexpression(adata, use_raw=True, copy=True)).equals(expected)
    raw.var = raw.var[[]]
    adata.raw = raw
    with pytest.raises(KeyError, match="same names as `var`"):
        tl.coexpression(adata, use_raw=True)


def test_genes_that_were_not_measured_are_dropped_from_lists(adata):
    listed = ["g0", "FOXP3", "GATA1"]
    calls = [
        lambda: tl.coexpression(adata, "kind", anchors=listed),
        lambda: tl.cell_networks(adata, anchors=listed),
        lambda: get.targets(adata, "A", sources=listed),
        lambda: get.edges(adata, genes=listed),
        lambda: get.network(adata, genes=listed),
    ]
    for call in calls:
        with pytest.warns(AldgWarning, match="2 of .* are left out: 'FOXP3', 'GATA1'") as caught:
            call()
        assert len(caught) == 1
    assert list(get.matrix(adata, "A").index) == ["g0"]
    with pytest.raises(KeyError, match="FOXP3"):
        get.targets(adata, "A", sources=listed[1:])


def test_nothing_to_score_is_said_at_once_and_later_steps_explain(adata):
    for tool in (tl.coexpression, tl.cell_networks):
        with pytest.warns(AldgWarning, match="No pair of genes is left.*min_detected=500"):
            tool(adata, "kind", min_detected=500)
    for step in (tl.edge_significance, tl.modules):
        with pytest.raises(ValueError, match="lower `min_detected`"):
            step(adata)
    assert get.edges(adata).empty and get.cell_network(adata, 0).empty
