"""Point inputs and coordinate reference systems."""
