"""The application: nodes, launch files, logs and the command line."""

from typing import TYPE_CHECKING

from hybridest.exports import lazily

if TYPE_CHECKING:
    from hybridest_nodes.drivers.backtest import Backtest, run_backtest
    from hybridest_nodes.drivers.batch import run_batch
    from hybridest_nodes.drivers.launcher import launch
    from hybridest_nodes.drivers.replay import replay
    from hybridest_nodes.drivers.runner import run_node
    from hybridest_nodes.launch_file import Launch
    from hybridest_nodes.node import Context, Node, Settings, Source
    from hybridest_nodes.tables.options import ReadOptions
    from hybridest_nodes.tables.prices import Prices, read_prices
    from hybridest_nodes.tables.reading import read_log
    from hybridest_nodes.tables.table import Table
else:
    __getattr__ = lazily(
        __name__,
        {
            "node": "Context Node Settings Source",
            "launch_file": "Launch",
            "drivers.launcher": "launch",
            "drivers.runner": "run_node",
            "tables.table": "Table",
            "tables.reading": "read_log",
            "tables.options": "ReadOptions",
            "drivers.replay": "replay",
            "tables.prices": "Prices read_prices",
            "drivers.backtest": "Backtest run_backtest",
            "drivers.batch": "run_batch",
        },
    )

__all__ = [
    "Backtest",
    "Context",
    "Launch",
    "Node",
    "Prices",
    "ReadOptions",
    "Settings",
    "Source",
    "Table",
    "launch",
    "read_log",
    "read_prices",
    "replay",
    "run_backtest",
    "run_batch",
    "run_node",
]
