"""File systems, the run folder and publishing."""
