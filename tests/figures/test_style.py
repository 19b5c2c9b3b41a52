import matplotlib
import numpy as np
import pytest
from matplotlib.path import Path

from crabspace.figures.maps import map_grid, new_map
from crabspace.figures.style import area_colours, line_with_band, new_figure, panel_grid
from crabspace.geo.projection import project, unproject


def test_users_text_is_never_mathtext_and_no_setting_leaks():
    before = dict.copy(matplotlib.rcParams)
    text = r"$\unknown{$"
    figure, (bars, curve) = panel_grid([text, "b"])
    bars.bar([text, text * 2], [1, 2], label=text)
    bars.legend()
    figure.suptitle(text)
    curve.semilogy([1, 1e4])
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert "1,000" in [label.get_text() for label in curve.get_yticklabels()]
    assert dict.copy(matplotlib.rcParams) == before


def test_lines_and_bands_break_at_an_unsurveyed_year():
    _, axes = new_figure()
    line = line_with_band(axes, [2021, 2018, 2019], [3, 1, 2], [2, 0, 1], [4, 2, 3])
    np.testing.assert_array_equal(line.get_ydata(), [1, 2, np.nan, 3])
    assert not any(path.contains_point((2020, 2.5)) for path in axes.collections[0].get_paths())
    assert list(axes.lines[1].get_xdata()) == [2021]


def test_areas_keep_their_colours():
    assert area_colours(["SW"])["SW"] == area_colours(["all", "NE", "SW"])["SW"]
    assert area_colours(["East", "West"]) == area_colours(["West", "East"])
    assert len(set(area_colours(f"area {i}" for i in range(16)).values())) == 16


@pytest.mark.parametrize(
    ("longitude", "latitude", "dry"),
    [
        pytest.param(-166.4, 60.1, True, id="Nunivak Island"),
        pytest.param(-170.27, 57.18, True, id="St Paul Island"),
        pytest.param(179.9, 67.0, True, id="Chukotka, west of the date line"),
        pytest.param(-179.9, 67.0, True, id="Chukotka, east of the date line"),
        pytest.param(-160.0, 57.5, False, id="Bristol Bay"),
        pytest.param(180.0, 60.0, False, id="the sea at the date line"),
    ],
)
def test_land_is_where_it_should_be(longitude, latitude, dry):
    _, axes = new_map([172, -156], [53, 68])
    point = np.ravel(project([longitude], [latitude]))
    assert any(Path(path.vertices).contains_point(point) for path in axes.collections[1].get_paths()) == dry


def test_graticule_labels_are_true_across_the_date_line():
    _, (axes,) = map_grid(1, [170, -170], [52, 60])
    labels = [label.get_text() for label in axes.get_xticklabels()]
    assert {"175°E", "180°", "175°W"} <= set(labels)
    longitude, _ = unproject([axes.get_xticks()[labels.index("175°E")]], [axes.get_ylim()[0]])
    assert longitude[0] == pytest.approx(175, abs=0.01)
