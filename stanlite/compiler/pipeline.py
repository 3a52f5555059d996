"""Takes lowered code through the passes to the text of a module."""

from collections.abc import Set

from stanlite.compiler import ir
from stanlite.compiler.autodiff.reverse import differentiate
from stanlite.compiler.autodiff.tangents import along, require_slopes
from stanlite.compiler.builder import Builder
from stanlite.compiler.code import Code
from stanlite.compiler.emitter import CONTEXT, PARAMETERS, PRIMITIVES, Emitter, is_recursive, subroutine_name
from stanlite.compiler.functions import Versions
from stanlite.compiler.ir import Block
from stanlite.compiler.lowering.frames import Unit
from stanlite.compiler.messages import Site
from stanlite.compiler.naming import Imports
from stanlite.compiler.passes import early, late
from stanlite.compiler.passes.clearing import with_clear_gradient
from stanlite.compiler.passes.exactness import keep_exact
from stanlite.compiler.passes.simplify import simplify
from stanlite.compiler.passes.switches import Switches
from stanlite.compiler.resumable import ResumableEmitter, driver
from stanlite.compiler.statistics import Table
from stanlite.compiler.weighting import groups_of, with_totals
from stanlite_runtime.context import DIM

# Each can be left out. That changes only the rounding of derivatives, of built-ins, and of the sum into the target.
OPTIMISATIONS = early.NAMES | late.NAMES
_LONG = 500  # Statements.
_ALL_ON = Switches(OPTIMISATIONS)

_KERNEL = '''
def kernel(context: int, point: Reals, weights: Reals, gradient: Reals, terms: Reals) -> int:
    """The entry for samplers."""
    S = ints_at(context)
    while True:
        R, I, G = reals_at(S[REALS]), ints_at(S[INTS]), reals_at(S[ADJOINTS])
        status = run(R, I, G, S, point, weights, gradient, terms)
        if status == OK:
            terms[0] = weighted_total(weights, terms)
            return OK
        terms[0] = -INF{clear}
        if status != FULL:
            return status
        if notify(S, GROW, 0, 0) != OK:
            return FATAL
'''
_CLEAR_GRADIENT = "\n        fill(gradient, 0, S[DIM], 0.0)"


def generate(
    unit: Unit,
    *,
    repeated: bool,
    gradient: bool,
    directions: int = 0,
    brief: bool = False,
    optimisations: Set[str] | None = None,
) -> Code:
    """Optimises `unit`, adds its derivative if a `gradient` is wanted, and writes it as a Python module.

    `repeated` code runs at many points, so its work on data alone is split off, to run once at load. With
    `directions`, so many vectors follow the point in its memory, and each term becomes its derivative along them all.
    Code that is `brief` runs once on small data: if it is long, to optimise it would take longer than to run it.
    """
    optimisations = OPTIMISATIONS if optimisations is None else optimisations
    is_light = brief and sum(1 for _ in ir.walk(unit.build.block)) > _LONG
    if unit.explained or is_light:
        optimisations = optimisations & {"staging"}

    if not (repeated and "staging" in optimisations):
        optimisations = optimisations - early.NEED_STAGES - late.NEED_STAGES
    if directions:
        optimisations = optimisations - late.WITHOUT_TANGENTS
    sites: list[Site | Table] = [*unit.sites]

    def register(table: Table) -> int:
        sites.append(table)
        return len(sites) - 1

    on = Switches(optimisations)
    stages = early.staged(keep_exact(unit.build.block, unit.written, [ir.POINT]), on, register)
    stages, divided = late.rearranged(stages, on, gradient, unit.threads > 1 and not unit.explained)
    main = stages.main
    groups = frozenset(groups_of(main)) - {ir.JACOBIAN}
    if directions:
        main = _along_directions(main, directions)
    if gradient:
        main = with_clear_gradient(late.after_derivatives(differentiate(main), on))
    main = late.finished(with_totals(main), on)
    text = module_text(simplify(stages.prepare), main, _KERNEL.format(clear=_CLEAR_GRADIENT * gradient), on)
    return Code(text, tuple(sites), stages.slots, unit.group_count, groups, divided, is_light)


def _along_directions(block: Block, count: int) -> Block:
    build = Builder()
    dim = build.let("quotient", build.load(ir.CONTEXT, DIM), count + 1, name="dim")
    for position in range(1, count + 1):
        direction = ir.Var("direction", False, ir.POINT.memory)
        build.emit(ir.Let(direction, "*", (dim, position)))
        block = simplify(along(block, [], {ir.POINT: direction})[0])
    require_slopes(block, 0.0, ir.POINT)
    return build.block + block


def module_text(prepare: Block, main: Block, entry: str, on: Switches = _ALL_ON) -> str:
    """A module with these blocks as the functions `prepare` and `run`, and then the text `entry`."""
    imports = Imports()
    for name in ("Ints", "Reals"):
        imports.name("stanlite_runtime.subset", name)
    for name in ("REALS", "INTS", "ADJOINTS", "DIM", "GROW", "weighted_total"):
        imports.name(CONTEXT, name)
    for name in ("ints_at", "reals_at"):
        imports.name(PRIMITIVES, name)
    lines = _functions(prepare, main, imports, Versions(on))
    return "\n".join([*imports.lines(), *lines, "", entry])


def _functions(prepare: Block, main: Block, imports: Imports, versions: Versions) -> list[str]:
    """The lines of those two functions, and of all that they call."""
    callees: dict[str, int] = {}
    blocks = {"prepare": prepare, "run": main}
    bodies = {name: Emitter(block, imports, callees, False).body() for name, block in blocks.items()}
    pending = [*ir.calls_in(prepare), *ir.calls_in(main)]
    while pending:
        version = pending.pop()
        if (name := subroutine_name(version, imports)) not in bodies:
            block = versions.block(version)
            pending += ir.calls_in(block)
            emitter = (
                ResumableEmitter(block, imports, callees)
                if is_recursive(version)
                else Emitter(block, imports, callees, True)
            )
            bodies[name] = emitter.body()
    lines = [
        line for name, body in bodies.items() for line in ("", "", f"def {name}({PARAMETERS}) -> int:", *body)
    ]
    return [*lines, "", driver(callees).rstrip()] if callees else lines
