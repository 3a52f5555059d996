"""Executables from Stan text, kept in the cache directory under a hash of the text."""

import atexit
import logging
import os
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from stanlite.cmdstan.installation import SUFFIX, CmdStan, find_cmdstan
from stanlite.errors import InferenceError, ProgramError
from stanlite_runtime.jit.cache import cache_directory, cache_key

_MOST_BYTES = 2**30
_BUILDING = threading.Lock()  # CmdStanPy changes the working directory while it builds.


def build(text: str, fast: bool = False) -> Path:
    """With `fast`, an executable that runs fast. Otherwise one that builds fast."""
    cmdstan, folder = find_cmdstan(), _folder()
    path = folder / "programs" / (cache_key(text, str(cmdstan.path), cmdstan.version, str(fast)) + SUFFIX)
    with _BUILDING:
        try:
            if path.is_file():
                os.utime(path)
                return path
            path.parent.mkdir(exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder, prefix="build-") as work:
                source = Path(work) / "program.stan"
                source.write_text(text, encoding="utf-8")
                _stanc(cmdstan, source)
                options = {} if cmdstan.compiler is None else {"CXX": cmdstan.compiler}
                if not fast:
                    options |= _unoptimised(cmdstan, options, folder, Path(work))
                os.replace(_compile(source, options), path)
        except OSError as error:
            raise InferenceError(f"cannot build with CmdStan in {folder}: {error}") from None
    _trim(path.parent)
    return path


def with_includes(text: str, filename: str, include_paths: Sequence[str]) -> str:
    """The text with its includes put in place by stanc, so that its hash covers them."""
    if "#include" not in text:
        return text
    folders = [os.path.abspath(folder) for folder in (os.path.dirname(filename), *include_paths)]
    with tempfile.TemporaryDirectory(prefix="stanlite-") as work:
        source = Path(work) / "program.stan"
        source.write_text(text, encoding="utf-8")
        flags = ("--auto-format", "--canonicalize=includes", f"--include-paths={','.join(folders)}")
        return _stanc(find_cmdstan(), source, *flags)


def _stanc(cmdstan: CmdStan, source: Path, *flags: str) -> str:
    call = [str(cmdstan.stanc), *(flags or ["--info"]), source.name]
    done = subprocess.run(call, cwd=source.parent, capture_output=True, encoding="utf-8", check=False)
    if done.returncode:
        raise ProgramError(f"stanc {cmdstan.version} refuses the program:\n{done.stderr.strip()}")
    return done.stdout


def _unoptimised(cmdstan: CmdStan, options: dict[str, str], folder: Path, work: Path) -> dict[str, str]:
    """Options for `-O0`. CmdStan's precompiled header does not fit that level, so one is made in the cache.

    Where that fails the build goes without one.
    """
    options = options | {"O": "0", "PRECOMPILED_HEADERS": "false"}
    compiler = shutil.which(options.get("CXX") or os.environ.get("CXX") or "g++")
    if compiler is None or "clang" in compiler or os.name == "nt" or not _suits_make(folder):
        return options
    identity = (os.path.realpath(compiler), str(os.stat(compiler).st_mtime), os.environ.get("CXXFLAGS", ""))
    include = folder / "headers" / cache_key(str(cmdstan.path), cmdstan.version, *identity)
    header = include / "stan" / "model" / "model_header.hpp.gch"
    if not header.is_file():
        made = work / "header.hpp.gch"
        settings = [f"{name}={value}" for name, value in options.items()]
        call = [os.environ.get("MAKE") or "make", *settings, f"PRECOMPILED_MODEL_HEADER={made}", str(made)]
        if subprocess.run(call, cwd=cmdstan.path, capture_output=True, check=False).returncode:
            return options
        for other in set(folder.glob("headers/*")) - {include}:  # Each takes about a gigabyte.
            shutil.rmtree(other, ignore_errors=True)
        header.parent.mkdir(parents=True, exist_ok=True)
        os.replace(made, header)
    return options | {"CXXFLAGS_OPTIM": f"-I{include}"}  # This comes before the makefile's own folders.


def _suits_make(folder: Path) -> bool:
    return all(character.isalnum() or character in "/._-" for character in str(folder))


def _compile(source: Path, options: dict[str, str]) -> str:
    from cmdstanpy import compile_stan_file

    try:
        with _silenced():
            return compile_stan_file(source, cpp_options=options)
    except (ValueError, RuntimeError) as error:
        lines = [line[:300] for line in str(error).splitlines() if line.strip()]
        shown = "\n".join([line for line in lines if "error" in line.lower()][:5] or lines[-5:])
        hint = "CmdStan needs `make`, and the C++ compiler that it was built with; CXX names that"
        raise InferenceError(f"CmdStan could not build the program:\n{shown}", hint=hint) from None


@contextmanager
def _silenced() -> Iterator[None]:
    def nothing(_: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("cmdstanpy")
    logger.addFilter(nothing)
    try:
        yield
    finally:
        logger.removeFilter(nothing)


def _folder() -> Path:
    directory = cache_directory()
    if directory is not None:
        with suppress(OSError):
            (directory / "cmdstan").mkdir(mode=0o700, exist_ok=True)
            return (directory / "cmdstan").resolve()
    return _temporary_folder()


@cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="stanlite-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _trim(folder: Path) -> None:
    """Delete the executables that have gone unused longest."""
    with suppress(OSError):
        total = 0
        for path in sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime):
            total += path.stat().st_size
            if total > _MOST_BYTES:
                path.unlink()
