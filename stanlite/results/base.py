"""What every result that can be saved has."""

import os
from typing import ClassVar

from stanlite.calls import checked_call
from stanlite.results.storage import files
from stanlite.results.tables import Displayed


class Result(Displayed):
    """What took a run to make, and so is worth keeping."""

    __slots__ = ()
    _saved_as: ClassVar[str]  # Its kind in the stored format.

    @checked_call
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file at `path`, whole or not at all, that `stanlite.load` opens in this and every later release.

        An existing file is replaced only if it holds a result of the same kind.
        """
        files.save(self, path)
