"""What switching and robust regression share: the data, and the search over coefficients."""
