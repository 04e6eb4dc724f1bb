"""An independent check of a schedule against its requests."""

from duecache.stream.model import Capacity


def check_schedule(requests, commands, capacity):
    """Assert every rule of a replay, and return its total cost.

    Requests are told apart by identity. A load costs the weight of the key's latest request so far, so
    requests for one key at one time should agree on weight and size.
    """
    capacity = Capacity.parse(capacity)
    unanswered, latest, resident = set(requests), {}, {}
    arrived, used, now, cost = 0, 0, float("-inf"), 0.0
    for command in commands:
        assert command.time >= now, f"time runs backwards: {command}"
        now, key = command.time, command.key
        while arrived < len(requests) and requests[arrived].time <= now:
            latest[requests[arrived].key] = requests[arrived]
            arrived += 1
        if command.op == "load":
            assert key not in resident, f"already resident: {command}"
            resident[key] = latest[key].size if capacity.in_bytes else 1
            used += resident[key]
            assert used <= capacity.limit, f"over capacity: {command}"
            cost += latest[key].weight
        elif command.op == "evict":
            used -= resident.pop(key)
        else:
            request = command.request
            unanswered.remove(request)
            assert request.key == key and request.time <= now <= request.deadline, f"outside: {command}"
            if command.op == "serve":
                assert key in resident, f"not resident: {command}"
            else:
                assert command.op == "drop" and request.penalty is not None, f"must be served: {command}"
                cost += request.penalty
            if request.delay is not None:
                cost += request.delay.cost(now - request.time)
    assert not unanswered, f"never answered: {unanswered}"
    return cost
