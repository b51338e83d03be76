"""The first round of ingest: check each piece of each table, store it as numbers, and cache it."""
