"""The validated job file. Imports nothing heavy, so a bad job fails at once."""
