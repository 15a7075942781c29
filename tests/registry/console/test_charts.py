import pytest

from registry.console.charts import Series, Share, columns, shares

pytestmark = pytest.mark.once


def test_columns_stack_under_a_round_scale():
    chart = columns("Stamps", ["Mon", "Tue"], Series("A", [30, 0]), Series("B", [45, 20]))
    assert chart.ticks == (80, 40, 0)
    assert [(bar.y, bar.height) for bar in chart.bars] == [
        ("62.50%", "37.50%"),
        ("6.25%", "56.25%"),
        ("75.00%", "25.00%"),
    ]


def test_nothing_draws_nothing_and_one_among_many_still_shows():
    assert columns("Stamps", ["Mon"], Series("A", [0])).bars == []
    assert [share.width for share in shares(Share("A", 0))] == ["0.00%"]
    assert shares(Share("A", 1), Share("B", 99_999))[0].width == "1.20%"
