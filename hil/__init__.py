"""Model-free wide-area damping control."""

__version__ = "0.1.0"
