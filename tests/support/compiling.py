"""Lets a test choose how programs are compiled."""

from contextlib import contextmanager
from unittest import mock

from stanlite.compiler.lowering.call_graph import CallGraph


def uncached():
    """For a test that changes the compiler, of which the cache knows nothing."""
    return mock.patch("stanlite.compiler.execution.cached", lambda _, generate: generate())


@contextmanager
def compiled_as(how):
    """With "calls" no function is inlined, and with "copies" all are that can be."""
    places = mock.patch.object(CallGraph, "places", return_value={"calls": 10**6, "copies": 1}[how])
    with places, uncached(), mock.patch("stanlite.compiler.lowering.functions._SMALL", 0):
        yield
