"""The forecasting models: mathematics only, with no Ray and no I/O."""
