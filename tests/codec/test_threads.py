"""Spreading work over threads."""

import threading

import pytest

from jaxspline.codec.threads import map_threads


@pytest.mark.parametrize("jobs", [1, 2, 5])
def test_results_keep_their_order_and_no_thread_is_left(jobs):
    before = threading.active_count()
    assert map_threads(lambda x: x * x, range(50), jobs) == [x * x for x in range(50)]
    assert threading.active_count() <= before


def test_the_first_item_to_fail_gives_the_error_even_if_a_later_one_fails_sooner():
    later_failed = threading.Event()

    def fail(item):
        if item == 0:
            assert later_failed.wait(60)
        later_failed.set()
        raise ValueError(item)

    with pytest.raises(ValueError, match=r"^0$"):
        map_threads(fail, range(9), 2)
