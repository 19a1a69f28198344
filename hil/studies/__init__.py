"""Experiments on the emulator, each scored against the plant that the controller never sees."""
