"""The list of functions in the docs is the one that the code gives."""

from docs.generate_functions import PAGE, page


def test_the_page_is_current():
    assert PAGE.read_text() == page(), "Run `python -m docs.generate_functions`."
