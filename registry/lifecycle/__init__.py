"""Keys over time: sweeps, notices and clone detection."""
