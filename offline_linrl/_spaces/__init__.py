"""Gymnasium's spaces as the mathematics sees them: states are rows of numbers, actions are indices."""

from offline_linrl._spaces.actions import Actions, Amounts
from offline_linrl._spaces.codec import Codec
from offline_linrl._spaces.labels import Labels
from offline_linrl._spaces.observations import clocked, paired_space
from offline_linrl._spaces.players import Players
from offline_linrl._spaces.reading import Reading
from offline_linrl._spaces.spaces import Spaces

__all__ = ["Actions", "Amounts", "Codec", "Labels", "Players", "Reading", "Spaces", "clocked", "paired_space"]
