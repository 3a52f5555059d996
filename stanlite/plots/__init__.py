"""Plots of results. They need the extra `plot`. Each gives a matplotlib figure, and draws on `ax` if given."""

__all__: list[str] = []
