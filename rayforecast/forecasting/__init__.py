"""Inference, blending, calibration and aggregate levels."""
