"""The aggregate levels, such as the total or each store.

Takes the shards and the series' blended means at each origin. Gives each level's forecast and scores, and the
factors that reconcile the series with the levels. A level's *nodes* are its rows: the stores of `[store]`.
"""
