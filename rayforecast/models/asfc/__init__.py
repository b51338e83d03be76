"""ASFC: aggregated sales forecasting on a map, with ConvLSTM and attention.

Takes maps whose cells hold the stores' summed sales. Gives each cell a forecast, or a correction.
"""
