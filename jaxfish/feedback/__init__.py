"""Rules from state to control, trained through the solver under noise."""
