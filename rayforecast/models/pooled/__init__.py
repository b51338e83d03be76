"""`pooled`: a level, times a season and a response to `known` columns that similar series share."""
