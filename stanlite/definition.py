"""A model from its parts."""

from stanlite.calls import checked_call
from stanlite.errors import UsageError
from stanlite.model import Model
from stanlite.rewrite.assemble import Part, Text, assemble


@checked_call
def define(
    data: Part = (),
    parameters: Part = (),
    priors: Text = (),
    likelihood: Text = (),
    *,
    transformed_data: Part = (),
    transformed_parameters: Part = (),
    generated_quantities: Part = (),
    functions: Text = (),
    values: object = None,
    seed: int | None = None,
    backend: str = "llvm",
) -> Model:
    """Assemble a `Model` from parts, in which the statements of `priors` and of `likelihood` have just those
    roles.

    `data` maps each name to `(type, value)`, or to a value whose type is inferred, and `parameters` maps each
    to its type. `transformed_data`, `transformed_parameters` and `generated_quantities` map each to `(type,
    expression)`. `functions` has definitions in Stan. Any block may instead be Stan text or a list of
    statements; data declared in that way come from `values`, as they would for a `Model`. `seed` and `backend`
    are those of `Model`.
    """
    program, given = assemble(
        data,
        transformed_data,
        parameters,
        transformed_parameters,
        priors,
        likelihood,
        generated_quantities,
        functions,
    )
    if given and values is not None:
        raise UsageError("`values` is for data that are declared as text, and these came with their values")
    return Model._of(program, given or values, seed, backend)
