"""Which principal and which algorithm the settings ask for."""

from elmix.algorithms.alone import Alone
from elmix.algorithms.base import Algorithm
from elmix.algorithms.mixing import Mix
from elmix.algorithms.overlap import OverlappedMix
from elmix.algorithms.shared import SharedSteps
from elmix.config.components import build, name_of
from elmix.config.schema import Config
from elmix.errors import InputError
from elmix.federation.sums import Sums
from elmix.mixing.participant import require_maskable
from elmix.principals.base import CoordinateRule, Principal


def choose_algorithm(config: Config, sums: Sums) -> tuple[type[Algorithm], Principal]:
    principal, name = build("principal", config.principal), name_of(config.principal)
    if not isinstance(principal, Principal):
        raise InputError(f"principal: {name} is not a Principal")
    if config.agent.shared_steps and sums.totals_only:
        principal = principal.without_models()
    require_maskable(principal, name, config.privacy, sums)
    if not principal.mixes:
        return Alone, principal
    if not config.agent.shared_steps:
        return OverlappedMix if config.overlap else Mix, principal
    if isinstance(principal, CoordinateRule):
        raise InputError(
            f"principal={name} has no P by which to weigh the sites' gradients: choose another,"
            " or set agent.shared_steps=0"
        )
    return SharedSteps, principal
