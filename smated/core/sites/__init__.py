"""Many sites behind one port: a core for each, and what tells their datagrams apart."""
