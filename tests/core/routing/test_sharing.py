import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apcd.core.routing.sharing import Claim, fair_shares

LINKS = "abcdef"
claims = st.dictionaries(
    st.text("pqrs", min_size=1, max_size=3),
    st.builds(
        Claim,
        weight=st.sampled_from([1.0, 2.0]) | st.floats(1e-6, 1e6),
        links=st.lists(st.sampled_from(LINKS), min_size=1, unique=True).map(tuple),
    ),
    max_size=12,
)


def test_what_a_bottlenecked_path_leaves_goes_to_the_others():
    shares = fair_shares(
        {
            "long": Claim(1, ("a", "b")),
            "on a": Claim(1, ("a",)),
            "on b": Claim(1, ("b",)),
            "heavy on b": Claim(2, ("b",)),
            "alone": Claim(5, ("c",)),
        }
    )
    assert shares == pytest.approx({"long": 0.25, "on a": 0.75, "on b": 0.25, "heavy on b": 0.5, "alone": 1})


@settings(max_examples=200)
@given(claims)
def test_no_link_gives_out_more_than_its_whole_and_every_claim_has_a_bottleneck(claims):
    """A share is max-min fair if, on some full link, no other share is larger for its weight."""
    shares = fair_shares(claims)
    users = {link: [name for name, claim in claims.items() if link in claim.links] for link in LINKS}
    load = {link: sum(shares[name] for name in users[link]) for link in LINKS}
    assert max(load.values()) <= 1 + 1e-12
    level = {name: shares[name] / claim.weight for name, claim in claims.items()}
    for name, claim in claims.items():
        assert shares[name] > 0
        assert any(
            load[link] > 1 - 1e-9 and level[name] >= max(level[other] for other in users[link]) * (1 - 1e-3)
            for link in claim.links
        )
