"""PCAN, the pandemic-compatible attentive network of Li et al. (2025)."""
