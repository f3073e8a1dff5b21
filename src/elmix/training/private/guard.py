"""Once a rank has opened its rows, every message that it would send must pass this."""

from elmix.distributed.contents import describe
from elmix.distributed.sent import Outgoing
from elmix.errors import ElmixError
from elmix.federation.masked import PublicKey


class Guard:
    """Lets empty signals and public keys pass, and one masked share for each that was paid for."""

    def __init__(self) -> None:
        self.paid_for: str | None = None  # the name of the next sum

    def __call__(self, message: Outgoing) -> None:
        if message.share_of is None:
            if message.content is None or isinstance(message.content, PublicKey):
                return
        elif message.masked and message.share_of == self.paid_for:
            self.paid_for = None
            return
        what = message.share_of or describe(message.content)[0]
        raise ElmixError(
            f'a message of the kind "{what}" was held back, because privacy.epsilon does not cover'
            " it. This is a fault in elmix"
        )
