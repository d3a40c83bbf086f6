"""The agents that choose their own settings, as the rest of the package imports them."""

from offline_linrl.agents._adaptive.game import AdaptivePMVI
from offline_linrl.agents._adaptive.single import AdaptivePEVI

__all__ = ["AdaptivePEVI", "AdaptivePMVI"]
