from apcd.core.frontier_cache import FrontierCache
from apcd.core.options import PlannerOptions

SHORT, LONG = tuple("abcdefghijk"), tuple(map(str, range(1001)))


def borrowed(cache, request, nodes):
    with cache.borrow(request, nodes) as planner:
        return planner


def test_many_short_routes_push_out_the_least_used_but_never_a_long_one():
    cache = FrontierCache(PlannerOptions())
    long, idle, busy = (
        borrowed(cache, "long", LONG),
        borrowed(cache, "idle", SHORT),
        borrowed(cache, "busy", SHORT),
    )
    for number in range(1000):
        borrowed(cache, str(number), SHORT)
        assert borrowed(cache, "busy", SHORT) is busy
    assert borrowed(cache, "long", LONG) is long
    assert borrowed(cache, "idle", SHORT) is not idle


def test_a_planner_in_use_is_not_lent_again():
    cache = FrontierCache(PlannerOptions())
    borrowed(cache, "p", SHORT)
    with cache.borrow("p", SHORT) as first:
        assert borrowed(cache, "p", SHORT) is not first
