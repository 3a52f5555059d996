"""Runs of a built program.

CmdStanPy takes only one constrained point for `log_prob`, and gives no unconstrained draws, so the
executable is called directly.
"""

import json
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stanlite.errors import InferenceError
from stanlite.protocols import FloatArray


class Densities(NamedTuple):
    """At each point the log density and gradient, or NaN and the reason why the point was refused."""

    values: FloatArray
    gradients: FloatArray
    refusals: dict[int, str]


class Chain(NamedTuple):
    """A row for each draw. `columns` are those of Stan's CSV file."""

    unconstrained: FloatArray
    columns: dict[str, FloatArray]


@dataclass(frozen=True, slots=True)
class Executable:
    """A program with its data, as JSON text. Numbers come back with 18 significant figures."""

    path: Path
    data: str

    def log_densities(self, points: FloatArray, jacobian: bool) -> Densities:
        """As Stan gives them, without the constants that `~` drops."""
        table, refusals = np.full((len(points), 1 + points.shape[1]), np.nan), {}
        with self._folder() as folder:
            start = 0
            while start < len(points):  # One run, unless a refused point ends it.
                (folder / "points.json").write_text(json.dumps({"params_r": points[start:].tolist()}))
                method = ["log_prob", "unconstrained_params=points.json", f"jacobian={int(jacobian)}"]
                complaint = self._run(folder, method)
                _, rows = _read_table(folder / "output.csv")
                table[start : start + len(rows)] = rows.reshape(len(rows), table.shape[1])
                start += len(rows)
                if start < len(points):
                    if "Error during log_prob calculation" not in (complaint or ""):
                        raise InferenceError(f"CmdStan could not evaluate the program: {complaint}")
                    refusals[start] = str(complaint).partition("calculation:")[2].strip()
                    start += 1
        return Densities(table[:, 0], table[:, 1:], refusals)

    def sample(self, settings: Sequence[str], seed: int, init: str | None) -> Chain:
        """One chain of NUTS. `settings` follow `sample` in the call, and `init` is JSON text."""
        with self._folder() as folder:
            words = ["sample", *settings, "random", f"seed={seed}"]
            if init is not None:
                (folder / "init.json").write_text(init, encoding="utf-8")
                words.append("init=init.json")
            if (complaint := self._run(folder, words, "diagnostic_file=latent.csv", "refresh=0")) is not None:
                raise InferenceError(f"CmdStan could not sample: {complaint}")
            names, rows = _read_table(folder / "output.csv")
            latent_names, latent = _read_table(folder / "latent.csv")
        # After the sampler's own columns come the coordinates, their momenta and the gradient.
        first = sum(name.endswith("__") for name in latent_names)
        dim = (len(latent_names) - first) // 3
        return Chain(latent[:, first : first + dim], dict(zip(names, rows.T, strict=True)))

    @contextmanager
    def _folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="stanlite-") as name:
            (Path(name) / "data.json").write_text(self.data, encoding="utf-8")
            yield Path(name)

    def _run(self, folder: Path, method: Sequence[str], *output: str) -> str | None:
        """The end of CmdStan's complaint, if it failed."""
        (folder / "output.csv").write_text("")
        call = [str(self.path), *method, "data", "file=data.json", "output", "file=output.csv", "sig_figs=18"]
        done = subprocess.run(
            [*call, *output], cwd=folder, capture_output=True, text=True, errors="replace", check=False
        )
        if done.returncode == 0:
            return None
        lines = [line.strip() for line in (done.stderr.strip() or done.stdout).splitlines() if line.strip()]
        return " ".join(lines[-6:]) or f"it ended with status {done.returncode}"


def _read_table(path: Path) -> tuple[list[str], FloatArray]:
    with path.open(encoding="utf-8", errors="replace") as file:
        lines = [line.strip() for line in file if line.strip() and not line.startswith("#")]
    names = lines[0].split(",") if lines else []
    return names, np.loadtxt(lines[1:], delimiter=",", ndmin=2) if lines[1:] else np.empty((0, len(names)))
