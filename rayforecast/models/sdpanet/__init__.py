"""SDPANet, of Li et al. (2022)."""
