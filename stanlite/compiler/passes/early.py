"""The order of the passes up to the split between work on data and work at each point."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from stanlite.compiler.analysis import rewrite_data_loops
from stanlite.compiler.ir import Block
from stanlite.compiler.passes.dead_code import remove_dead_code
from stanlite.compiler.passes.designs import with_designs
from stanlite.compiler.passes.fusion import fuse_loops
from stanlite.compiler.passes.invariants import hoist_invariants
from stanlite.compiler.passes.inverses import cancel_inverses
from stanlite.compiler.passes.nests import flattened
from stanlite.compiler.passes.recomputation import recompute_elements
from stanlite.compiler.passes.repeats import without_repeats
from stanlite.compiler.passes.scalars import use_scalar_routines
from stanlite.compiler.passes.scopes import narrow_scopes
from stanlite.compiler.passes.simplify import simplify
from stanlite.compiler.passes.speculation import speculate_on_data
from stanlite.compiler.passes.staging import Stages, split_stages
from stanlite.compiler.passes.summaries import summarise_loops
from stanlite.compiler.passes.sums import divert_sums
from stanlite.compiler.passes.switches import Switches
from stanlite.compiler.passes.tables import tabulate
from stanlite.compiler.passes.totals import total_at_load
from stanlite.compiler.passes.views import read_in_place
from stanlite.compiler.statistics import Table

_SUMMARIES = frozenset(("recomputation", "designs", "nests", "totals", "statistics", "repeats"))
NEED_STAGES = _SUMMARIES | {"speculation", "staging", "scalars"}
NAMES = NEED_STAGES | {"sums", "scopes", "fusion", "invariants", "views", "inverses"}


def staged(block: Block, on: Switches, register: Callable[[Table], int]) -> Stages:
    # Sums show in two ways: as lowered, and once variables that are set twice have been simplified.
    block = simplify(on.run(block, "sums", divert_sums))
    block = on.run(block, "sums", divert_sums)
    block = on.run(block, "scopes", narrow_scopes)
    block = on.run(block, "fusion", fuse_loops)
    block = on.run(block, "recomputation", recompute_elements)
    block = on.run(block, "designs", lambda block: rewrite_data_loops(block, with_designs))
    block = on.run(block, "nests", lambda block: rewrite_data_loops(block, flattened))
    block = simplify(on.run(block, "speculation", speculate_on_data))
    block = on.run(block, "invariants", partial(hoist_invariants, calls=True), simplify)
    block = on.run(block, "totals", total_at_load)
    once = partial(without_repeats, register=register)
    block = on.run(block, "repeats", lambda block: rewrite_data_loops(block, once))
    block = on.run(block, "statistics", lambda block: summarise_loops(block, register), remove_dead_code)
    block = on.run(block, "views", read_in_place)
    block = simplify(on.run(block, "inverses", cancel_inverses))
    block = on.run(block, "tables", tabulate, remove_dead_code)
    stages = split_stages(block) if "staging" in on else Stages([], block)
    return replace(stages, main=on.run(stages.main, "scalars", use_scalar_routines))
