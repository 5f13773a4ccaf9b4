import pickle
import tomllib

import pytest

from mfcbf_gym.scenario import load_scenario
from mfcbf_gym.scenario.reader import shipped_scenarios


@pytest.mark.parametrize("name", shipped_scenarios())
def test_each_number_of_a_file_is_in_the_group_of_its_table(name):
    scenario = pickle.loads(pickle.dumps(load_scenario(name)))
    groups = {table.in_file: getattr(scenario, table.name) for table in scenario.tables()}
    document = tomllib.loads(shipped_scenarios()[name].read_text("utf-8"))
    numbers = [
        (getattr(groups[table], key), value)
        for table in groups.keys() & document.keys()
        for key, value in document[table].items()
        if isinstance(value, (int, float)) and key in groups[table]._fields
    ]
    assert numbers
    assert all(held == written for held, written in numbers)


def test_a_change_reaches_the_group_and_what_is_derived_from_it():
    scenario = load_scenario("warehouse")
    faster = scenario.replace(max_speed=2 * scenario.agents.max_speed)
    assert faster.agents.max_speed == faster.max_speed == 2 * scenario.max_speed
    assert faster.time.dt == pytest.approx(scenario.time.dt / 2, rel=0.01)
