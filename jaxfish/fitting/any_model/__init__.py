"""The fit of any problem's model to a table of inputs and observations."""
