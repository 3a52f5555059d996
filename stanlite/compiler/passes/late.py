"""The order of the passes over the work at each point, before and after it is differentiated."""

from stanlite.compiler.ir import Block
from stanlite.compiler.passes.aliases import drop_copies
from stanlite.compiler.passes.blocking import block_products
from stanlite.compiler.passes.carrying import carry_elements
from stanlite.compiler.passes.dead_code import remove_dead_code
from stanlite.compiler.passes.deferral import defer_rejections
from stanlite.compiler.passes.factoring import factor_derivatives
from stanlite.compiler.passes.invariant_containers import hoist_containers
from stanlite.compiler.passes.invariants import hoist_invariants
from stanlite.compiler.passes.lanes import run_in_lanes
from stanlite.compiler.passes.masks import hoist_masks
from stanlite.compiler.passes.reuse import reuse_results
from stanlite.compiler.passes.scalars import call_first
from stanlite.compiler.passes.scatters import split_scatters
from stanlite.compiler.passes.sharing import share_loops
from stanlite.compiler.passes.simplify import simplify
from stanlite.compiler.passes.staging import Stages, split_again
from stanlite.compiler.passes.stretches import run_in_stretches
from stanlite.compiler.passes.switches import Switches
from stanlite.compiler.passes.unswitching import unswitch

NEED_STAGES = frozenset(("lanes",))
WITHOUT_TANGENTS = frozenset(("lanes",))  # Their primitives have none.
NAMES = NEED_STAGES | {
    "containers",
    "blocking",
    "reuse",
    "masks",
    "factoring",
    "scatters",
    "deferral",
    "stretches",
    "aliases",
    "tables",  # It runs among the early passes.
    "unswitching",
    "carrying",
}


def rearranged(stages: Stages, on: Switches, gradient: bool, shared: bool) -> tuple[Stages, frozenset[int]]:
    """With the groups whose work is divided, if it is to be `shared` among threads."""
    main = on.run(stages.main, "aliases", drop_copies, remove_dead_code)
    main = on.run(main, "containers", hoist_containers, remove_dead_code)
    main = on.run(main, "invariants", hoist_invariants, simplify)
    if gradient or shared:
        main = on.run(main, "blocking", block_products, remove_dead_code)
    main = on.run(main, "reuse", reuse_results)
    main, divided = share_loops(main) if shared else (main, frozenset[int]())
    if "lanes" in on and (grouped := run_in_lanes(main)) is not None:
        stages = split_again(Stages(stages.prepare, simplify(grouped), stages.slots))
        main = simplify(stages.main)
    main = on.run(main, "unswitching", unswitch)
    return Stages(stages.prepare, on.run(main, "carrying", carry_elements), stages.slots), divided


def after_derivatives(block: Block, on: Switches) -> Block:
    return on.run(block, "masks", hoist_masks)


def finished(block: Block, on: Switches) -> Block:
    block = on.run(simplify(block), "factoring", factor_derivatives, remove_dead_code)
    block = on.run(block, "scalars", call_first)
    block = on.run(block, "scatters", split_scatters)
    block = on.run(block, "deferral", defer_rejections)
    return on.run(block, "stretches", run_in_stretches)
