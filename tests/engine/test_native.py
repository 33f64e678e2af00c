import numba

from bcdf.engine.native import one_thread
from bcdf.engine.threads import ThreadEngine
from tests.engine.work import IllConditioned


def test_numba_runs_on_one_thread_in_a_task_and_is_restored():
    before = numba.get_num_threads()
    with ThreadEngine(2) as engine, one_thread():
        assert engine.reduce(IllConditioned(2), lambda _: [numba.get_num_threads()]) == [1, 1]
        assert numba.get_num_threads() == 1
    assert numba.get_num_threads() == before
