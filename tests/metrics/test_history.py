import json

import pytest

from duecache.metrics.history import History

from support.monitoring import stats


def report(history, cursor=""):
    return json.loads(history.report({}, True, cursor))


def column(news, name):
    return [sample[news["columns"].index(name)] for sample in news["samples"]]


def test_partitions_that_come_and_go_make_no_jumps():
    history = History()
    for requests in [{0: 10}, {0: 15, 1: 100}, {1: 101}, {}, {0: 50}, {0: 4}]:
        history.sample({number: stats(requests=count) for number, count in requests.items()})
    news = report(history)
    assert column(news, "requests") == [10, 105, 1, 0, 50, 4]
    assert column(news, "capacity") == [100, 200, 100, 0, 100, 100]
    assert news["totals"]["requests"] == 170


def test_a_cursor_gets_only_what_is_new():
    history = History()
    history.sample({None: stats(loads=1)})
    cursor = report(history)["cursor"]
    assert report(history, cursor)["samples"] == []
    history.sample({None: stats(loads=3)})
    assert column(report(history, cursor), "loads") == [2]


@pytest.mark.parametrize("cursor", ["", "earlier-1", "{run}-x", "{run}--1", "{run}-²", "{run}-" + "9" * 5000])
def test_a_cursor_of_another_run_or_of_none_gets_everything(cursor):
    history = History()
    history.sample({})
    run = report(history)["cursor"].partition("-")[0]
    assert len(report(history, cursor.format(run=run))["samples"]) == 1


def test_an_hour_is_kept():
    history = History()
    cursor = report(history)["cursor"]
    for _ in range(3700):
        history.sample({})
    assert len(report(history, cursor)["samples"]) == 3600


def test_the_largest_figures_can_be_written():
    history, figures = History(), stats(f"{2**63 - 1}B", load_cost=1e33)
    figures.lru_cost = 10**30
    history.sample({0: figures, 1: figures, 2: figures})
    assert json.loads(history.report({0: figures}, True, ""))["totals"]["lruCost"] == pytest.approx(3e30)
