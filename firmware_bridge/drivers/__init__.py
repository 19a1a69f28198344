"""What to say to one converter. Drivers do no I/O: each method is a Modbus dialogue."""
