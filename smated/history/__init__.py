"""What a daemon remembers: events, outages and data allowances. Only this package knows the time of day."""
