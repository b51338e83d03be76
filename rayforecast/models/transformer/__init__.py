"""The modified Transformer of Li and Yu (2023)."""
