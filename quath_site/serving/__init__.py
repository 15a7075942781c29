"""Running Quath's processes: what `serve`, `web`, `worker` and `beat` are made of."""
