"""STANet, the structural temporal attention network.

Takes a series with the sales and plans of its categories and brand. Gives its forecast.
"""
