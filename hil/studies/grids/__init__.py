"""`hil study grids`."""
