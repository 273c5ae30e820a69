"""Variable projection, the method of Zhang (2020), for whole logs."""
