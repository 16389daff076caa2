"""Work that shares a CPU's cores."""

import threading

import jax

from jaxprod.replicate import threads


def test_results_come_as_they_finish_and_what_has_not_begun_is_dropped(monkeypatch):
    monkeypatch.setattr(threads, "cpu_threads", lambda: 2)
    release, begun = threading.Event(), {}

    def work(number):
        begun[number] = threading.current_thread()
        assert number == 1 or release.wait(60)
        return number, jax.numpy.zeros(()).dtype

    results = threads.as_finished(work, range(10))
    assert next(results) == (1, "float64")
    results.close()
    release.set()
    for each in list(begun.values()):
        each.join(60)
    assert set(begun) <= {0, 1, 2}
