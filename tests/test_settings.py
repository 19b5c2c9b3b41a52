import pytest
from support.models import SETTINGS, small_settings

from crabspace.assessment.spec.model import ModelSettings
from crabspace.errors import InputError
from crabspace.settings import validated


def problems(**changes):
    with pytest.raises(InputError) as error:
        validated(ModelSettings, SETTINGS | changes, "study.toml")
    return str(error.value)


def test_a_misspelt_key_is_named_with_its_nearest_neighbour():
    fleets = {"pot": {"selectivity": {"form": "logistic", "size50": 90}}}
    assert problems(fleets=fleets) == "study.toml: fleets.pot.selectivity.size50: unknown key. Did you mean 'size_50'?"


def test_all_problems_come_at_once():
    message = problems(first_year="soon", events=[{"event": "molt", "shar": 1}], weight_g={"form": "power"})
    for part in ("first_year:", "got 'soon'", "events[1].shar: unknown key", "weight_g.exponent: this key is required"):
        assert part in message


def test_revising_merges_tables_and_leaves_the_original():
    settings = small_settings()
    revised = settings.revised({"growth": {"slope": {"start": 1.1}}, "fleets": {"pot": {"handling_mortality": 0.5}}})
    assert (revised.growth.slope.value, revised.growth.slope.start, revised.growth.intercept.value) == (None, 1.1, 8)
    assert revised.fleets["pot"].retention == settings.fleets["pot"].retention
    assert (settings.fleets["pot"].handling_mortality.value, revised.fleets["pot"].handling_mortality.value) == (
        0.3,
        0.5,
    )
    assert settings.revised({}) == settings


def test_another_form_replaces_its_table():
    revised = small_settings().revised({"fleets": {"pot": {"retention": {"form": "half_normal", "peak": 100}}}})
    assert revised.fleets["pot"].retention.peak.value == 100
