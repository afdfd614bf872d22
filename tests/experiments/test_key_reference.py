from experiments import key_reference
from jbeam.scenario.schema import all_fields


def test_the_page_is_current():
    saved = key_reference.PAGE.read_text(encoding="utf-8")
    assert saved == key_reference.page(), "Run: python -m experiments key_reference"


def test_every_key_is_listed():
    page = key_reference.page()
    for key, kind, _ in all_fields():
        name = key.rpartition(".")[2]
        assert (f'`kind = "{kind}"`' if name == "kind" else f"| `{name}`") in page
