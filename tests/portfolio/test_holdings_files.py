from pathlib import Path

import pytest

from hybridest import InputError
from hybridest_nodes.tables.holdings import read_holdings


def read(text):
    Path("held.csv").write_text(text)
    return read_holdings("held.csv", ["AAA", "BBB", "CCC"])


@pytest.mark.parametrize(
    "text",
    [
        "symbol,weight\nAAA,0.75\nBBB,-0.25\n",
        "aaa,0.75\nbbb,-0.25\n",
        "weight;ticker\n0,75;AAA\n-0,25;BBB\n",
        "Symbol,Quantity,Weight\nAAA,30,75%\nBBB,-8,-25%\nCash,,50%\nTotal,,100%\n",
        "Symbol,Side,Weight (%)\nAAA,Long,75\nBBB,Short,25\n",
        "Description,Symbol,% of Account\nA Inc,AAA,75%\nB Ltd,BBB,-25%\n",
    ],
)
def test_exports_give_the_same_holdings(text):
    assert read(text) == pytest.approx({"AAA": 0.75, "BBB": -0.25})


@pytest.mark.parametrize(
    "rows, cause",
    [
        ("AAA,\nBBB,0.5\nCCC,0.25\n", "AAA"),
        ("AAA,about 0.25\nBBB,0.5\nCCC,0.25\n", "weight"),
        ("BBB,0.5\nAAA,n/a\nCCC,0.25\n", '"AAA" has no weight'),
        ("BBB,0.5\n,0.25\n", "has no symbol"),
        ("BBB,0.5\nbbb,0.25\n", "twice"),
        ("BBB,0.5\nAAA.L,0.25\n", 'no prices, but "AAA" has'),
        ("AAA,60\nBBB,40\n", "add up to 100"),
    ],
)
def test_no_position_is_lost_in_silence(rows, cause):
    with pytest.raises(InputError, match=cause):
        read(f"symbol,weight\n{rows}")


def test_a_count_of_shares_is_no_weight():
    with pytest.raises(InputError, match='a column "weight"'):
        read("Symbol,Quantity\nAAA,1\n")
