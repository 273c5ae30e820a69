"""What steps the nodes: live, over a log, over prices, or over many logs."""
