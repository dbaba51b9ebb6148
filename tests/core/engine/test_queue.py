from apcd.core.engine.queue import WorkQueue


def test_repeats_merge_and_urgency_moves_a_name_ahead():
    queue = WorkQueue()
    for name, urgent in [("a", False), ("b", False), ("a", False), ("b", True), ("b", False)]:
        queue.add(name, urgent=urgent)
    assert [queue.pop() for _ in range(len(queue))] == ["b", "a"]


def test_endless_urgent_work_does_not_starve_the_rest():
    queue = WorkQueue()
    queue.add("routine", urgent=False)
    served = []
    for _ in range(5):
        queue.add("urgent", urgent=True)
        served.append(queue.pop())
    assert served[0] == "urgent"
    assert "routine" in served
