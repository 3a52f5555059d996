"""docs/functions.md says what the table does."""

from stanlite.library import table
from tests.library.function_page import PAGE, page


def test_the_page_is_current():
    assert PAGE.read_text(encoding="utf-8") == page(), "run `python -m tests.library.function_page`"


def test_every_public_name_is_on_it():
    text = page()
    public = [name for name, entries in table.entries().items() if not all(e.private for e in entries)]
    assert [
        name for name in public if f"`{name}`" not in text and f"`{name.rpartition('_')[0]}`" not in text
    ] == []
