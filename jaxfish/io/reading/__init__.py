"""Finding tables, columns and numbers in files as people save them."""
