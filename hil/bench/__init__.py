"""A simulated grid around the controller, in virtual or real time."""
