import pytest

QKD = "ts,link,qber,key_rate,f0,t2_s\n"


def changes(log, link="a-b"):
    """The times at which the link goes down, comes up, goes down..."""
    times, up = [], True
    for sample in log:
        if sample.link == link and sample.values.get("up", up) != up:
            times.append(sample.ts)
            up = not up
    return times


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("metric", ["transmittance", "qber", "Loss (%)"])
def test_only_a_logged_up_ends_a_logged_outage(read, metric, order):
    events = "ts,link,status\n10,a-b,down\n50,a-b,up\n"
    measured = f"ts,link,{metric}\n" + "".join(f"{ts},a-b,0.05\n" for ts in (0, 10, 11, 60)[::order])
    assert changes(read(*(events, measured)[::order])) == [10, 50]


def test_a_logged_outage_outlasts_an_inferred_one(read):
    text = "ts,link,metric,value\n1,a-b,status,down\n2,a-b,transmittance,0\n3,a-b,transmittance,0.5\n"
    assert changes(read(text + "4,a-b,status,up\n")) == [1, 4]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("ordinary", ["0.03,,,", ",100,,", ",,0.95,"])
def test_an_inferred_outage_ends_at_the_next_value_that_needs_light(read, ordinary, order):
    rows = ["1,a-b,0.03,100,,", "2,a-b,0,0,,", "3,a-b,,,,0.1", "4,b-c,,,0.9,", f"5,a-b,{ordinary}"]
    assert changes(read(QKD + "\n".join(rows[::order]))) == [2, 5]


@pytest.mark.parametrize("order", [1, -1])
def test_another_file_ends_an_inferred_outage_but_not_at_its_own_moment(read, order):
    files = (
        "ts,link,transmittance\n2,a-b,0\n",
        "ts,link,qber,up\n2,a-b,0.03,yes\n",
        "ts,link,f0\n3,a-b,0.9\n",
    )
    assert changes(read(*files[::order])) == [2, 3]


def test_rows_of_one_time_may_begin_and_end_an_outage(read):
    assert changes(read(QKD + "2,a-b,0,0,,\n2,a-b,0.03,100,,\n")) == [2, 2]
