"""One encoder for each kind of observation. docs/observations.md says what each kind becomes.

=================  ============  =======================================================
Kind               Encoder       Fitted
=================  ============  =======================================================
Dates and times    `Calendar`    As a table is read, and kept in its `Reading`
Text               `Words`       The same; for a Gymnasium space, as pictures
Pictures           `Picture`     Before an agent learns, and kept in its `Reduction`
Numbers, integers  `Numbers`     By learned features, on what the others leave or make
Categories         `Categories`  The same. Integers with few values are categories too
=================  ============  =======================================================
"""

from offline_linrl._spaces.encoders.base import Encoder, PartEncoder
from offline_linrl._spaces.encoders.calendar import Calendar
from offline_linrl._spaces.encoders.picture import Picture
from offline_linrl._spaces.encoders.scaling import Categories, Numbers
from offline_linrl._spaces.encoders.words import Words

__all__ = ["Calendar", "Categories", "Encoder", "Numbers", "PartEncoder", "Picture", "Words"]
