"""Find the column of `obs` that tells whose cells they are, so that a module of one donor can be seen as such."""

import re

from ..._strata import is_numeric
from .cells import looks_continuous, obs_column, read_labels
from .selection import Selection

_DONOR_NAMES = re.compile(r"(donor|patient|individual|subject|participant|animal|mouse)[ ._]?(id)?", re.IGNORECASE)
_SAMPLE_NAMES = re.compile(r"(sample|orig[._]ident|batch|library|replicate)[ ._]?(id)?", re.IGNORECASE)


def find_donor_key(selection: Selection, donor_key: str | None) -> str | None:
    """Return the user's `donor_key`, checked, or else the likeliest column, or None if there is none."""
    adata = selection.adata
    if donor_key is not None:
        read_labels(adata, donor_key)  # raises if it holds no labels
        return donor_key
    names = [name for name in adata.obs.columns if isinstance(name, str)]
    like_donors = [name for name in names if _DONOR_NAMES.fullmatch(name)]
    adjusted_labels = [name for name, column in selection.covariate_table.items() if not is_numeric(column)]
    like_samples = [name for name in names if _SAMPLE_NAMES.fullmatch(name)]
    for name in [*like_donors, *adjusted_labels, *like_samples]:
        if not looks_continuous(obs_column(adata, str(name))):
            return str(name)
    return None
