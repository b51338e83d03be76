import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from rayforecast.panel.blocks import Subsets, cut_blocks


def table(rows):
    names = ["store", "category", "dept"]
    return pa.table({name: pa.array([row[i] for row in rows], pa.string()) for i, name in enumerate(names)})


def sizes(rows, size):
    return (cut_blocks(table(rows), ["store"], ["category", "dept"], size) >= 0).sum(axis=1).tolist()


label = st.sampled_from(["a", "b", "c", None])


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.tuples(label, label, label), st.integers(1, 12)), max_size=15), st.integers(1, 9)
)
def test_when_cut_then_blocks_cover_the_rows_and_respect_the_tree(leaves, size):
    rows = sorted((path for path, count in leaves for _ in range(count)), key=str)
    blocks = cut_blocks(table(rows), ["store"], ["category", "dept"], size)
    assert blocks.dtype == np.int32 and blocks.shape[1] == size
    assert blocks[blocks >= 0].tolist() == list(range(len(rows)))
    assert all(len({rows[row][0] for row in block if row >= 0}) == 1 for block in blocks)
    block_of = np.nonzero(blocks >= 0)[0]
    for node in {row[:depth] for row in rows for depth in (1, 2, 3)}:
        members = [i for i, row in enumerate(rows) if row[: len(node)] == node]
        assert len(members) > size or len(set(block_of[members])) == 1


def test_when_a_category_is_too_large_then_it_is_cut_evenly():
    assert sizes([("s", "a", "x")] * 17, 8) == [5, 6, 6]


def test_when_categories_are_small_then_they_share_a_block():
    assert sizes([("s", "a", dept) for dept in "pppqqqrrrss"], 8) == [6, 5]


def test_when_there_is_no_group_or_tree_then_all_rows_are_cut_evenly():
    blocks = cut_blocks(table([(store, "a", "x") for store in "pqrst"]), [], [], 4)
    assert blocks.tolist() == [[0, 1, -1, -1], [2, 3, 4, -1]]


def test_when_asked_for_an_origin_then_the_latest_finished_window_answers():
    labels = np.array([[[1, 1, 2]], [[2, 2, 2]]], np.int8)
    subsets = Subsets(np.array([[0, 1, 2]], np.int32), np.array([10, 17]), labels)
    found = subsets.at(np.array([9, 10, 16, 17, 99]), np.zeros(5, int))
    assert found.tolist() == [[0, 1, 2], [1, 1, 2], [1, 1, 2], [2, 2, 2], [2, 2, 2]]


def test_when_there_is_no_window_then_every_series_is_alone():
    subsets = Subsets(np.array([[0, -1]], np.int32), np.empty(0, int), np.empty((0, 1, 2), np.int8))
    assert subsets.at(np.array([5]), np.array([0])).tolist() == [[0, 1]]
