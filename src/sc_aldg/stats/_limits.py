"""Refuse a run that is larger than its author probably meant."""

MOST_SECONDS = 30 * 60
MOST_BYTES = 8e9


def check_size(work: str, seconds: float, n_bytes: float, fix: str) -> None:
    if seconds <= MOST_SECONDS and n_bytes <= MOST_BYTES:
        return
    time = f"{seconds / 3600:,.1f} hours" if seconds > 7200 else f"{max(seconds / 60, 1):.0f} minutes"
    raise ValueError(
        f"{work} would take an estimated {time} and {n_bytes / 1e9:,.1f} GB of memory; the limits are "
        f"{MOST_SECONDS // 60} minutes and {MOST_BYTES / 1e9:.0f} GB. {fix}, or lift the limits with "
        "`allow_large=True`."
    )
