import pytest

from public_names import GROUPS, LIST


@pytest.mark.parametrize("group", GROUPS)
def test_no_released_name_has_gone(group):
    lines = [line.split(" ", 1) for line in LIST.read_text().splitlines()]
    released = {name for its_group, name in lines if its_group == group}
    assert released
    assert released - set(GROUPS[group]()) == set()
