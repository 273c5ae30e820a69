"""One self-contained HTML page, made from a description of what it shows."""
