"""The live explorer: a local server that calls the verbs, and the page that draws their results."""
