"""The table's public signatures are exactly Stan's."""

from stanlite.library import table
from stanlite.library.higher_order import HIGHER_ORDER, Callback
from tests.support.stanc import needs_stanc, stanc_signatures

pytestmark = needs_stanc


def slot_text(slot):
    if not isinstance(slot, Callback):
        return str(slot.type)
    return f"({', '.join('data ' * arg.data_only + str(arg.type) for arg in slot.leading)}) => {slot.result}"


def our_signatures(name):
    fixed = [form for form in HIGHER_ORDER.get(name, ()) if not form.is_variadic]
    return {f"({', '.join(map(str, s.params))}) => {s.result}" for s in table.overloads(name)} | {
        f"({', '.join(map(slot_text, form.slots))}) => {form.result}" for form in fixed
    }


def test_every_name_of_stan_is_declared():
    assert [name for name in stanc_signatures() if not our_signatures(name)] == []


def test_every_declared_name_has_exactly_the_signatures_of_stan():
    differences = {}
    for name in {*table.entries(), *HIGHER_ORDER}:
        ours, theirs = our_signatures(name), stanc_signatures().get(name, set())
        if ours and ours != theirs:
            differences[name] = {"missing": sorted(theirs - ours)[:3], "extra": sorted(ours - theirs)[:3]}
    assert differences == {}
