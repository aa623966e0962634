"""The host's survey, the routes and rules wanted on it, installing them, and the firewall."""
