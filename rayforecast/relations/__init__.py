"""What ties series together: totals, the product graph, co-integrated subsets and the map."""
