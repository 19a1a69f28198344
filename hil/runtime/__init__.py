"""Rig files, and the runners that drive the controller in virtual and in real time."""
