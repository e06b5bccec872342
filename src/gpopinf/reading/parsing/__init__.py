"""Names, numbers, dates and clocks, as people write them."""
