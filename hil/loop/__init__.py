"""The control loop with no I/O: bytes and news in, commands out."""
