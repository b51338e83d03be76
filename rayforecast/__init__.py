"""Batch sales forecasting on Ray."""
