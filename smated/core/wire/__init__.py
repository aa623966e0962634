"""The formats of what crosses a path, and of the IP packets inside."""
