"""What can go wrong between the host and a converter."""


class SetupError(ValueError):
    """An address, profile or converter cannot be used as given. Trying again will not help."""


class LinkError(Exception):
    """A request failed. The message is a clause that follows the converter's name."""


class RefusedError(LinkError):
    """The converter answered with a Modbus exception."""
