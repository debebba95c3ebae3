import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from interference_pipeline.inputs.type import lookup
from interference_pipeline.inputs.type.lookup import Lookup, Numbering

# The lengths lie on both sides of a word's, and of the most that a slot holds.
STEMS = st.sampled_from(["", "0" * 6, "\0" * 9, "ÿ" * 5, "x" * 40])
TEXTS = st.lists(st.builds(str.__add__, STEMS, st.text("07aé\0", max_size=4)), max_size=40)


@given(listed=TEXTS, asked=TEXTS, skipped=st.integers(0, 2))
@settings(max_examples=300)
def test_each_id_gets_its_first_place(listed, asked, skipped):
    asked = asked + listed
    arrays = (pa.array(texts, pa.string())[skipped:] for texts in (listed, asked))
    found = Lookup(next(arrays)).places(next(arrays))
    listed = listed[skipped:]
    assert found.tolist() == [listed.index(a) if a in listed else -1 for a in asked[skipped:]]


@pytest.mark.parametrize("first", [0, 10**8, 10**15])
def test_many_ids_are_numbered_and_found_as_arrow_does(first):
    random = np.random.default_rng(0)
    listed, asked = (
        pa.array(first + random.integers(10**6, size=n)).cast("string") for n in (2**18 - 1, 10**5)
    )
    numbering, expected = Numbering(), pc.dictionary_encode(listed)
    assert np.array_equal(numbering.numbers(listed, adding=True), expected.indices)
    assert numbering.ids.cast("string") == expected.dictionary
    places = pc.index_in(asked, value_set=listed).fill_null(-1)
    assert np.array_equal(Lookup(listed).places(asked), places)


def test_long_ids_that_share_a_hash_stay_apart(monkeypatch):
    monkeypatch.setattr(lookup, "_fill_keys", lambda _, keys: np.copyto(keys, [7, lookup.LONG]))
    listed = ["a" * 20, "a" * 21, "a" * 19 + "b"]
    found = Lookup(pa.array(listed)).places(pa.array([*listed[::-1], "b" + "a" * 19]))
    assert found.tolist() == [2, 1, 0, -1]
