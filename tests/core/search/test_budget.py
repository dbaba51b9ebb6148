import weakref

from apcd.core.search.budget import CacheBudget, Ticket


def test_the_items_unused_for_longest_go_first_but_never_the_largest():
    budget, tickets = CacheBudget(most_bytes=20), {name: Ticket() for name in ("huge", "a", "b", "c")}
    budget.put(tickets["huge"], "huge", 1000)
    for name in "abac":
        budget.take(tickets[name])
        budget.put(tickets[name], name, 10)
    assert [budget.take(ticket) for ticket in tickets.values()] == ["huge", "a", None, "c"]


def test_an_item_goes_with_its_owner():
    budget, owner, item = CacheBudget(most_bytes=20), Ticket(), Ticket()
    budget.put(owner, item, 1)
    alive = weakref.ref(item)
    del owner, item
    budget.put(Ticket(), None, 1)
    assert alive() is None
