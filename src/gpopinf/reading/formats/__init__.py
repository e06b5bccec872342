"""One module for each format. `catalogue` lists them."""
