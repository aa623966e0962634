"""Holds the backlog, by class and bin, and drops from it before anything is numbered."""
