"""Keys over time: the sweeps that announce and tidy."""
