"""The state-space production model of Pedersen and Berg (2017), as SPiCT fits it."""
