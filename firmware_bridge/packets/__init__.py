"""Setpoints as bare numbers in UDP or TCP packets, as real-time simulators take them."""
