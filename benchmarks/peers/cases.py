"""The programs in a folder, each with its data."""

import json
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

_INCLUDE = re.compile(r'^\s*#include\s+["<]?([^\s">]+)', re.MULTILINE)
_BLOCK = re.compile(r"\b(parameters|model)\s*\{")


@dataclass(frozen=True, slots=True)
class Case:
    name: str
    program: Path
    data: Path | None

    def data_file(self, folder: Path) -> Path:
        """The data as a plain JSON file, which is put in `folder` if there is none."""
        if self.data is not None and self.data.suffix != ".zip":
            return self.data
        path = folder / (self.data.stem if self.data else "empty.json")
        if self.data is None:
            path.write_text("{}")
        else:
            with zipfile.ZipFile(self.data) as archive:
                path.write_bytes(archive.read(self.data.stem))
        return path


def database_in(folder: Path) -> Path | None:
    return next(
        (each for each in (folder, folder / "posterior_database") if (each / "posteriors").is_dir()), None
    )


def find_cases(folder: Path) -> list[Case]:
    """Each NAME.stan, with NAME.json or data.json beside it; or the posteriors of a posteriordb.

    Files that are only there to be included are left out. An `#include` is sought beside its program.
    """
    folder = folder.resolve()
    if database := database_in(folder):
        return list(_posteriors(database))
    texts = {path: path.read_text("utf-8", "replace") for path in sorted(folder.rglob("*.stan"))}
    included = {Path(name).name for text in texts.values() for name in _INCLUDE.findall(text)}
    return [
        _with_data(path, folder)
        for path, text in texts.items()
        if _BLOCK.search(text) and (path.name not in included or path.with_suffix(".json").is_file())
    ]


def _with_data(program: Path, root: Path) -> Case:
    places = program.with_suffix(".json"), program.with_name("data.json")
    name = program.relative_to(root).with_suffix("").as_posix()
    return Case(name, program, next((place for place in places if place.is_file()), None))


def _posteriors(database: Path) -> Iterator[Case]:
    for path in sorted((database / "posteriors").glob("*.json")):
        entry = json.loads(path.read_text(encoding="utf-8"))
        data = database / "data" / "data" / f"{entry['data_name']}.json.zip"
        if zipfile.is_zipfile(data):
            yield Case(path.stem, database / "models" / "stan" / f"{entry['model_name']}.stan", data)
