"""`--scheduler`: a Dask client for the length of one command."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from stanlite.cli.command import Option
from stanlite.errors import InferenceError, UsageError

SCHEDULER = Option("scheduler", str, "the address of a Dask scheduler that you trust, to run the work on")

_CONNECT_SECONDS = 10


@contextmanager
def connected(options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The options, with an `executor` in place of any `scheduler`."""
    if "scheduler" not in options:
        yield options
        return
    import logging

    others, level = dict(options), logging.root.manager.disable
    client = _client(others.pop("scheduler"))
    logging.disable(logging.ERROR)  # Dask logs tracebacks when it loses its scheduler, which we report.
    try:
        yield others | {"executor": client}
    finally:
        with suppress(OSError):  # A slow farewell must not cost the result.
            client.close(timeout=1)
        logging.disable(level)


def _client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("`--scheduler` needs Dask", hint="pip install 'stanlite[dask]'") from None
    hint = "give what `dask scheduler` prints, such as tcp://127.0.0.1:8786"
    if not address.rpartition(":")[2].isdigit():  # Dask would take a default for what is missing.
        raise UsageError(f"`--scheduler` must be an address with a port, not {address!r}", hint=hint)
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise InferenceError(f"no Dask scheduler answers at {address}", hint=hint) from None
    except (ValueError, TypeError, RuntimeError) as error:
        raise UsageError(f"`--scheduler` cannot use {address}: {error}", hint=hint) from None
