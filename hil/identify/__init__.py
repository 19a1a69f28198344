"""From measurements to models and modes."""
