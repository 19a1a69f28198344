"""What can go wrong between the host and a converter."""


class SetupError(ValueError):
    """An address, profile or converter cannot be used as given. Trying again will not help."""


class LinkError(Exception):
    """A request failed. The message is a clause that follows the converter's name."""


class RefusedError(LinkError):
    """The converter answered with a Modbus exception."""


class BusyError(LinkError):
    """The converter or its gateway answered with an exception that means "not now"."""


class FaultError(LinkError):
    """The converter answers, but did not do as it was told. It counts as faulted at once."""


class UnfitError(FaultError):
    """It will do the same next time, so it is not commanded again until it has been released."""
