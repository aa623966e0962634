"""Dialling and listening: names, and which address and transport each path uses."""
