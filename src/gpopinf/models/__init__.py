"""The base types of every product's stored model, and the forecast that it makes. `kinds.py` chooses among them."""
