import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from hypothesis import given, settings
from hypothesis import strategies as st

from interference_pipeline.inputs.columns.lookup import Lookup

TEXTS = st.lists(st.text("07aé\0", max_size=4), max_size=40)


@given(listed=TEXTS, asked=TEXTS, skipped=st.integers(0, 2))
@settings(max_examples=300)
def test_each_id_gets_its_first_place(listed, asked, skipped):
    arrays = (pa.array(texts, pa.string())[skipped:] for texts in (listed, asked))
    found = Lookup(next(arrays)).places(next(arrays))
    listed = listed[skipped:]
    assert found.tolist() == [listed.index(a) if a in listed else -1 for a in asked[skipped:]]


def test_many_ids_are_found_where_arrow_finds_them():
    random = np.random.default_rng(0)
    listed, asked = (
        pa.array(random.integers(10**6, size=n)).cast("string") for n in (2**18 - 1, 10**5)
    )
    expected = pc.index_in(asked, value_set=pc.unique(listed)).fill_null(-1)
    assert np.array_equal(Lookup(pc.unique(listed)).places(asked), expected)
