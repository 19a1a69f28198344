"""Synchrophasor data: the IEEE C37.118 codec, transports, time alignment and recordings."""
