"""Writing a rig from live devices, and checking one against them."""
