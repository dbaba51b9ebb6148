import json
import math

import pytest

from apcd.errors import InputError
from tests.tools.interop.test_importer import KM_PER_DEGREE, imported


def feature(kind, coordinates, **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties or None}


@pytest.fixture
def read(tmp_path):
    def links(*features, **options):
        (tmp_path / "map").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        config, report = imported(tmp_path / "map", **options)
        return {link.nodes: link.length_km for link in config.network.links.values()}, report

    return links


@pytest.mark.parametrize(
    "ends",
    [
        {"start": {"id": 7, "name": "Weir"}, "end": {"name": "Lock"}},
        {"From": "Weir", "To": "Lock"},
        {"source": 7, "target": "Lock"},
        {"source": "survey"},
    ],
)
def test_a_line_is_measured_along_itself_between_its_ends(read, ends):
    points = [feature("Point", [10.001, 60], name="Weir", id=7), feature("Point", [10.2, 60.1], name="Lock")]
    line = feature("LineString", [[10, 60, 35], [10.2, 60, 40], [10.2, 60.1, 30]], length=3, **ends)
    east_then_north = (0.2 * math.cos(math.radians(60)) + 0.1) * KM_PER_DEGREE
    assert read(line, *points)[0] == {("Weir", "Lock"): pytest.approx(east_then_north, abs=1e-3)}


def test_an_end_is_the_nearest_point_or_else_its_own_place(read):
    points = [
        feature("Point", [x, 0], name=name) for x, name in ((0.0085, "far"), (0.0101, "near"), (0.104, "off"))
    ]
    lines = [feature("LineString", [[x, 0], [0.1, 0]]) for x in (0.0099, 0.2)]
    links, report = read(*points, *lines)
    assert list(links) == [("near", "0.00000,0.10000"), ("0.00000,0.20000", "0.00000,0.10000")]
    assert "no link are left out: far, off." in report


def test_a_stated_length_comes_before_the_drawn_one(read):
    lines = [
        feature("LineString", [[0, 0], [0.1, 0]], start="a", end="b", fibreLength=15000),
        feature("LineString", [[0.1, 0], [0.2, 0]], start="b", end="c", fibreLength=None),
    ]
    assert list(read(*lines, length="fibreLength:m")[0].values()) == [15, round(0.1 * KM_PER_DEGREE, 3)]


def test_only_an_unbroken_line_is_a_link(read):
    whole = feature("MultiLineString", [[[179.9, 0], [180, 0]], [[-180, 0], [-179.9, 0]]], start="a", end="b")
    broken = feature("MultiLineString", [[[0, 0], [1, 0]], [[2, 0], [3, 0]]], name="gap")
    links, report = read(whole, broken, {"type": "Feature", "geometry": None})
    assert links == {("a", "b"): pytest.approx(0.2 * KM_PER_DEGREE, abs=1e-3)}
    assert "left out: gap, 3." in report


@pytest.mark.parametrize(
    ("coordinates", "message"),
    [
        ([[155000, 463000], [156000, 463000]], "feature 1: .* save as WGS 84"),
        ([[0, 0], [0, math.nan]], "not degrees"),
        ([[0, 0], [0]], "feature 1: .*length >= 2"),
    ],
)
def test_bad_coordinates_are_refused(read, coordinates, message):
    with pytest.raises(InputError, match=message):
        read(feature("LineString", coordinates))
