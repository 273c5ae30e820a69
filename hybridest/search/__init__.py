"""One branch-and-bound driver and one certificate for every problem."""
