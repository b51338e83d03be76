"""The one training loop, and the search over its options."""
