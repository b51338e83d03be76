"""ASFC: aggregated sales forecasting on a map, with ConvLSTM and attention."""
