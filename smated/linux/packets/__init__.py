"""A packet's way: the device, the sockets, TCP streams and the pump that joins them to the cores."""
