"""The priority queues against a sorted list."""

from math import inf
from random import Random

import pytest

from duecache.stream.core.agenda import Agenda, Event
from duecache.stream.core.heaps import Heap, Item

pytestmark = pytest.mark.uncompiled


def new_item(priority, turn):
    item = Item()
    item.priority, item.turn = priority, turn
    return item


def test_a_heap_keeps_its_order_when_items_change_or_leave():
    rng, heap, items = Random(1), Heap(), []
    for turn in range(3000):
        if len(items) < 2 or rng.random() < 0.4:
            items.append(new_item(rng.randrange(50), turn))
            heap.push(items[-1])
        elif rng.random() < 0.5:
            heap.remove(items.pop(rng.randrange(len(items))))
        else:
            item = rng.choice(items)
            item.priority = rng.randrange(50)
            heap.replace(item, item)
        assert heap.items[0] is min(items, key=lambda item: (item.priority, item.turn))
        assert len(heap.items) == len(items)


@pytest.mark.parametrize("windows", [[0], [0, 5, 200], range(300), [3, inf]])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_agenda_gives_the_earliest_first_however_many_runs_there_are(windows, sign):
    rng, agenda, events = Random(1), Agenda(Event), []
    for turn in range(1500):
        event = agenda.blank()
        event.time, event.turn = turn // 3 + rng.choice(windows), sign * turn
        events.append(event)
        agenda.push(event)
        while events and rng.random() < 0.48:
            events.remove(first := min(events))
            assert agenda.pop() is first
            agenda.recycle(first)
        assert (agenda.count, agenda.due) == (len(events), min(events).time if events else inf)
    assert sorted(agenda.events()) == sorted(events)
