"""The split and the prior's mass of a program, with no native compile."""

import stanlite


def structure_of(text, data=None, observed=None):
    return stanlite.Model(code=text, data=data, observed=observed)._structure


def roles_of(structure):
    """P or L for each `~` and `target +=` that runs, in order; B for one that has both."""
    is_likelihood, groups = structure.roles.is_likelihood, structure.graph.groups
    own = [is_likelihood[groups == group] for group in sorted(set(groups[groups >= 0]))]
    return "".join("L" if terms.all() else "B" if terms.any() else "P" for terms in own)


def log_mass_of(structure):
    """A number, or the word for why there is none."""
    mass = structure.mass
    return (
        "doubt"
        if structure.question
        else "improper"
        if mass.improper
        else "estimated"
        if mass.remainder
        else mass.known
    )
