"""Chooses among the paths: protection, striping and MATE."""
