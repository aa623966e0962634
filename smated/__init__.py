"""A multipath tunnel that loses no packet when any t of its k links fail."""

__version__ = "0.3.0"
