"""The application: nodes, launch files, logs and the command line."""

from typing import TYPE_CHECKING

from hybridest.exports import lazily

if TYPE_CHECKING:
    from hybridest_nodes.backtest import Backtest, run_backtest
    from hybridest_nodes.batch import run_batch
    from hybridest_nodes.launch_file import Launch
    from hybridest_nodes.logs.options import ReadOptions
    from hybridest_nodes.logs.prices import Prices, read_prices
    from hybridest_nodes.logs.reading import read_log
    from hybridest_nodes.logs.replay import replay
    from hybridest_nodes.logs.table import Table
    from hybridest_nodes.node import Context, Node, Settings, Source
    from hybridest_nodes.transport.launcher import launch
    from hybridest_nodes.transport.runner import run_node
else:
    __getattr__ = lazily(
        __name__,
        {
            "node": "Context Node Settings Source",
            "launch_file": "Launch",
            "transport.launcher": "launch",
            "transport.runner": "run_node",
            "logs.table": "Table",
            "logs.reading": "read_log",
            "logs.options": "ReadOptions",
            "logs.replay": "replay",
            "logs.prices": "Prices read_prices",
            "backtest": "Backtest run_backtest",
            "batch": "run_batch",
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
