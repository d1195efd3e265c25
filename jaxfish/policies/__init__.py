"""The profit and risk of a policy under uncertainty, and the search for the best policy."""
