"""Sealing, opening and counting one path's shards."""
