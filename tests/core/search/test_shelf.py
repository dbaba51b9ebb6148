import weakref

from apcd.core.search.shelf import Shelf, Ticket


def test_the_items_unused_for_longest_go_first_but_never_the_largest():
    shelf, tickets = Shelf(most_bytes=20), {name: Ticket() for name in ("huge", "a", "b", "c")}
    shelf.put(tickets["huge"], "huge", 1000)
    for name in "abac":
        shelf.take(tickets[name])
        shelf.put(tickets[name], name, 10)
    assert [shelf.take(ticket) for ticket in tickets.values()] == ["huge", "a", None, "c"]


def test_an_item_goes_with_its_owner():
    shelf, owner, item = Shelf(most_bytes=20), Ticket(), Ticket()
    shelf.put(owner, item, 1)
    alive = weakref.ref(item)
    del owner, item
    shelf.put(Ticket(), None, 1)
    assert alive() is None
