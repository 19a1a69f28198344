"""The controller core. It has no I/O and no clock: samples go in, commands and events come out."""
