"""What to order: `stock.py` reads the stock, `paths.py` draws demand, and `policy.py` chooses the quantity.

`table.py` joins them into the run's `orders/`. N is series, and K the paths that demand may take.
"""
