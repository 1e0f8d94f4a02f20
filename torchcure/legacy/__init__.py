"""Frozen readers of what earlier releases wrote: files of formats 1 to 3, and their pickles.

Each turns what it reads into the plain contents of format 4, and names records only by their tags.
So the rest of the package may be renamed and moved freely. The one exception is `format1_designs`,
which needs the formula parser.
"""

from torchcure.legacy.files import upgrade
from torchcure.legacy.pickles import accept_old_pickles

__all__ = ["accept_old_pickles", "upgrade"]
