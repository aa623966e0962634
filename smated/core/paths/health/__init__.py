"""Whether a path works, its MTU, and moving it to a fresh port."""
