"""What the compiler makes of a piece of a program."""

from dataclasses import dataclass

from stanlite.compiler.messages import Site
from stanlite.compiler.statistics import Table


@dataclass(frozen=True, slots=True)
class Code:
    """A module with the functions `prepare`, to be called once for each data set, `run` and `kernel`."""

    text: str
    sites: tuple[Site | Table, ...]
    slots: int
    group_count: int  # It reads the weights of no group beyond so many.
    groups: frozenset[int]  # Those of the terms that the program adds, without the Jacobian.
    divided: frozenset[int]  # Those on which threads that each run a share have less to do than one.
    is_light: bool  # It is not worth optimising.

    @property
    def prints(self) -> bool:
        return any(isinstance(site, Site) and site.status is None for site in self.sites)
