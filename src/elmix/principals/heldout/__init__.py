"""`principal=heldout`."""

from elmix.principals.heldout.principal import Heldout

__all__ = ["Heldout"]
