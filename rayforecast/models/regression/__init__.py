"""Each series' own regression on its calendar and its known columns, pooled where it is short."""
