"""An estimate as the Dataset that is stored, with the tables of its summary."""
