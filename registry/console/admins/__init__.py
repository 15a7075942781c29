"""What every ModelAdmin of the console is built from. `base` is the place to start."""
