"""Counts each SIM's data as its carrier would, and says which paths have spent their month's."""
