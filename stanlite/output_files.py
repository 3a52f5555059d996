"""Which of a user's files may be replaced. Everything that writes to a user's path goes through here."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from stanlite.data.whole_files import Content, Place, check_writable, write_file, write_files
from stanlite.errors import DataError, UsageError

__all__ = ["Content", "FileKind", "Place"]


@dataclass(frozen=True, slots=True)
class FileKind:
    """A kind of output, such as "a saved fit". It replaces only an empty file, or one that it `recognises`."""

    name: str
    recognises: Callable[[Path], bool]

    def check(self, place: Place) -> Path:
        """Find out before long work, not after it, whether this can be written there."""
        check_writable(place)
        path = Path(os.path.expanduser(place))
        try:
            is_foreign = path.is_file() and path.stat().st_size and not self.recognises(path)
        except OSError as error:
            raise DataError(f"cannot tell what {path} holds: {error.strerror or error}") from None
        if is_foreign:
            raise UsageError(
                f"{path} already exists and is not {self.name}, so it will not be overwritten",
                hint="choose another path, or delete the file",
            )
        return path

    def write(self, place: Place, content: Content) -> None:
        """The whole file, or nothing."""
        write_file(self.check(place), content)

    def write_all(self, contents: Mapping[Path, Content]) -> None:
        """All the files, or none."""
        write_files({self.check(place): content for place, content in contents.items()})
