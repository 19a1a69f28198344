"""Rig files: the description of one bench."""
